//! The answer to `status`.

use dagrt::TaskHandle;

use super::protocol::{CpuLoad, Status, StatusTask};
use super::shared::Service;
use crate::output::ns;
use crate::results::{RunConditions, TaskResults, TaskRow, TraceResults};

pub fn status(service: &Service) -> Status {
    let (snapshot, runtime, settings) = (service.snapshot(), &service.runtime, &service.settings);
    let busy = service.core_load.busy().into_iter();
    let standing = runtime.standing();
    Status {
        conditions: RunConditions {
            mode: Some(runtime.mode().name().into()),
            // The service has no way to force a task.
            admitted: true,
            forced: false,
            guaranteed: standing.is_guaranteed(),
            test: settings.test().name().into(),
            cores: runtime.cpus().len(),
        },
        cpus: runtime.cpus().into(),
        order: runtime.order().name().into(),
        overheads: settings.overheads().into(),
        duration_ns: ns(service.started.elapsed()),
        interrupted: false,
        utilization: snapshot.utilization(),
        load: busy.map(|(cpu, busy)| CpuLoad { cpu, busy_ns: ns(busy) }).collect(),
        admissions: snapshot.counts.admissions,
        refusals: snapshot.counts.refusals().iter().map(|(_, count)| count).sum(),
        removals: snapshot.counts.removals,
        host_changes: standing.host_changes(),
        metrics_address: service.metrics_address,
        warnings: snapshot.warnings,
        unrestored: snapshot.unrestored,
        stuck: snapshot.stuck,
        tasks: snapshot.running.iter().map(task).collect(),
        trace: TraceResults::default(),
    }
}

fn task(handle: &TaskHandle) -> StatusTask {
    let results = TaskResults::from(handle);
    StatusTask { margin_ns: TaskRow::from(&results).margin_ns(), results, ..StatusTask::default() }
}
