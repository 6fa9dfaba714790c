//! The answer to `status`.

use dagrt::TaskHandle;

use super::board::Service;
use super::protocol::{CpuLoad, Status, StatusTask};
use crate::output::ns;
use crate::results::{RunConditions, TaskResults, TaskRow, TraceResults};

pub fn status(service: &Service) -> Status {
    let (board, runtime, settings) = (service.board(), &service.runtime, &service.settings);
    let busy = service.core_load.busy().into_iter();
    Status {
        conditions: RunConditions {
            mode: Some(runtime.mode().name().into()),
            // The service has no way to force a task.
            admitted: true,
            forced: false,
            guaranteed: runtime.is_guaranteed(),
            test: settings.test().name().into(),
            cores: runtime.cpus().len(),
        },
        cpus: runtime.cpus().into(),
        order: runtime.order().name().into(),
        overheads: settings.overheads().into(),
        duration_ns: ns(service.started.elapsed()),
        interrupted: false,
        utilization: board.utilization(),
        load: busy.map(|(cpu, busy)| CpuLoad { cpu, busy_ns: ns(busy) }).collect(),
        admissions: board.counts.admissions,
        refusals: board.counts.refusals().iter().map(|(_, count)| count).sum(),
        removals: board.counts.removals,
        metrics_address: service.metrics_address,
        warnings: board.warnings,
        unrestored: board.unrestored,
        stuck: board.stuck,
        tasks: board.running.iter().map(task).collect(),
        trace: TraceResults::default(),
    }
}

fn task(handle: &TaskHandle) -> StatusTask {
    let results = TaskResults::from(handle);
    StatusTask { margin_ns: TaskRow::from(&results).margin_ns(), results, ..StatusTask::default() }
}
