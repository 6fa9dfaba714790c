//! Whether a file's pins suit the policy and the cores, once flags or a service have settled those.

use dagrt::file::Source;
use dagrt::model::{Policy, Task};

use crate::import::syntax::{Fault, Value, quoted};
use crate::output::count;

/// What the tasks are to run under, and how the user can change that.
pub struct Platform<'a> {
    pub policy: Policy,
    pub cores: usize,
    pub to_get_lanes: &'a str,
    pub to_get_cores: &'a str,
}

impl Platform<'_> {
    /// The first `core` or `same_thread` that cannot be kept. `tasks` are those of `source`.
    pub fn unkept_pin(&self, tasks: &[Task], source: &Source) -> Option<Fault> {
        let (index, node, (key, why)) = tasks.iter().enumerate().find_map(|(index, task)| {
            let own = std::iter::once((None, task.core(), false));
            let nodes = task.dag().nodes().iter().enumerate();
            let mut all = own.chain(nodes.map(|(at, it)| (Some(at), it.core(), it.same_thread())));
            all.find_map(|(node, core, thread)| Some((index, node, self.objection(core, thread)?)))
        })?;
        let root = Value::parse(source).ok();
        let value = root.as_ref().and_then(|root| {
            let task = root.get("tasks")?.as_list()?.get(index)?;
            node.map_or(Some(task), |node| task.get("nodes")?.as_list()?.get(node))?.get(key)
        });
        let mut fault = value.map_or_else(|| Fault::new(&why), |value| value.at().fault(&why));
        if let Some(node) = node {
            fault =
                fault.within(format!("node {}", quoted(tasks[index].dag().nodes()[node].name())));
        }
        Some(fault.within(format!("task {}", quoted(tasks[index].name()))))
    }

    /// The key that is at fault, and why.
    fn objection(&self, core: Option<usize>, same_thread: bool) -> Option<(&'static str, String)> {
        if self.policy != Policy::Lanes {
            let key = core.map(|_| "core").or(same_thread.then_some("same_thread"))?;
            let why = format!("`{key}` needs the policy lanes, and the policy is {}", self.policy);
            return Some((key, format!("{why}; {}", self.to_get_lanes)));
        }
        let core = core.filter(|&core| core >= self.cores)?;
        let why = format!(
            "there is no core {core} among {}: `core` is a position in `cores`, counted from 0, and \
             not a CPU id; choose a lower one, or {}",
            count(self.cores, "core"),
            self.to_get_cores
        );
        Some(("core", why))
    }
}
