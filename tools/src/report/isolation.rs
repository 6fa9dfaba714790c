//! What a recording of a run cannot learn from the runtime.

use std::collections::HashMap;

use dagrt::TaskHandle;
use dagrt::analysis::Overheads;
use dagrt::trace::Recording;
use dagrt::trace::internal::data_mut;

use crate::output::ns;
use crate::plugin::isolated;
use crate::results::verdict::any_isolated;

/// Adds the restarts of these tasks, and the hand-off if any of them pays it.
pub fn add_isolation(recording: &mut Recording, handles: &[TaskHandle], overheads: Overheads) {
    let (data, tasks) = (data_mut(recording), handles.iter().map(TaskHandle::task));
    data.setting.hand_off_ns = any_isolated(tasks.clone()).then(|| ns(overheads.hand_off()));
    let mut by_name: HashMap<_, _> = tasks.map(|task| (task.name(), task)).collect();
    // An earlier record of the same name is that of a removed task.
    for record in data.tasks.iter_mut().rev() {
        record.restarts = by_name.remove(&*record.name).map(isolated::restarts_of);
    }
}
