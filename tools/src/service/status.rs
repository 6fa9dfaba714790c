//! The answer to `status`.

use std::collections::HashSet;
use std::time::Instant;

use dagrt::TaskHandle;

use super::lineage::Reading;
use super::log;
use super::protocol::{CpuLoad, Handles, SlowCall, Status, StatusTask};
use super::shared::Service;
use crate::output::ns;
use crate::plugin::isolated;
use crate::process::plugin_thread::{self, Call};
use crate::results::verdict::{any_isolated, test_name};
use crate::results::{FlowResults, OverheadsJson, RunConditions, TaskResults};

pub fn status(service: &Service) -> Status {
    let (snapshot, runtime, settings) = (service.snapshot(), &service.runtime, &service.settings);
    let busy = service.core_load.busy().into_iter();
    // Causes first, so that they never add up to more than the misses.
    let causes = service.live.causes();
    let running = snapshot.running.iter().map(|handle| handle.task().name()).collect();
    let tasks = snapshot.read(&causes).into_iter().map(|it| task(it, &running)).collect();
    let (standing, shares) = (runtime.standing(), snapshot.utilizations(runtime));
    let load = |(cpu, busy)| CpuLoad {
        cpu,
        busy_ns: ns(busy),
        utilization: shares.iter().find(|share| share.0 == cpu).map(|share| share.1),
    };
    Status {
        conditions: RunConditions {
            mode: Some(runtime.mode().name().into()),
            // The service has no way to force a task.
            admitted: true,
            forced: false,
            guaranteed: standing.is_guaranteed(),
            test: test_name(runtime.policy(), settings.test()).into(),
            policy: runtime.policy().name().into(),
            idle: Some(runtime.idle().name().into()),
            cores: runtime.cpus().len(),
        },
        cpus: runtime.cpus().into(),
        order: runtime.order().name().into(),
        overheads: OverheadsJson::new(
            settings.overheads(),
            any_isolated(snapshot.running.iter().map(TaskHandle::task)),
        ),
        duration_ns: ns(service.started.elapsed()),
        interrupted: false,
        utilization: snapshot.utilization(),
        load: busy.map(load).collect(),
        admissions: snapshot.counts.admissions,
        refusals: snapshot.counts.refusals().iter().map(|(_, count)| count).sum(),
        removals: snapshot.counts.removals,
        replacements: snapshot.counts.replacements,
        host_changes: standing.host_changes(),
        metrics_address: service.metrics_address,
        warnings: snapshot.warnings,
        unrestored: snapshot.unrestored,
        stuck: snapshot.stuck,
        slow_calls: plugin_thread::slow_calls().into_iter().map(slow_call).collect(),
        dropped_log_lines: log::dropped_lines(),
        tasks,
        flows: FlowResults::new(&runtime.chain_records(), &runtime.channel_records()),
        trace: causes.trace,
    }
}

fn slow_call(call: Call) -> SlowCall {
    SlowCall { place: call.place, duration_ns: ns(call.since.elapsed()), hung: call.is_hung }
}

fn task(reading: Reading, running: &HashSet<&str>) -> StatusTask {
    let Reading { current, newest, totals, causes, restarts, .. } = reading;
    let handles = current.task().handles().map(|watch| Handles {
        task: watch.task().into(),
        when: watch.troubles().map(|trouble| trouble.name().into()).collect(),
        in_a_row: watch.in_a_row(),
        absent: !running.contains(watch.task()),
    });
    let results = TaskResults {
        counts: totals.counts,
        preemptions: totals.preemptions,
        migrations: totals.migrations,
        restarts: Some(restarts),
        dropped_lines: Some(totals.dropped_lines).filter(|&count| count > 0),
        ..TaskResults::from(&current)
    };
    let task = StatusTask {
        results,
        process: isolated::standing_of(current.task()),
        handles,
        starts_in_ns: newest.first_release().checked_duration_since(Instant::now()).map(ns),
        replacing: current.id() != newest.id(),
        margin_ns: None,
        simulated_max_ns: None,
        broken_bounds: Some(causes.iter().map(|count| count.broken_bounds).sum()),
        causes: Some(causes),
    };
    StatusTask { margin_ns: task.row().margin_ns(), ..task }
}
