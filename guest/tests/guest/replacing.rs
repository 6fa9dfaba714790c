//! `ctl replace` on a real-time service whose cores are never all idle.

use dagrt_testkit::eventually;

use crate::support::command::dagrt;
use crate::support::machine::in_guest;
use crate::support::service::Service;

fn task(name: &str, period: u32, offset: u32, node: &str) -> String {
    format!("{{name: {name}, period: {period}ms, offset: {offset}ms, nodes: [{{{node}}}]}}")
}

#[test]
fn replacements_beside_tasks_that_are_never_idle_skip_and_miss_nothing() {
    let _guest = in_guest();
    let service = Service::start_with(dagrt(), &[0, 1], &["--test", "best"]);
    let busy = [("a", 0), ("b", 300), ("c", 600)]
        .map(|(name, at)| task(name, 900, at, "name: step, wcet: 360ms, work: 320ms"));
    service.replace(&busy.join(", "), &["--add"]);
    for (period, node, change) in
        [(600, "step", "timing"), (600, "other", "code"), (500, "other", "timing")]
    {
        let light = task("light", period, 0, &format!("name: {node}, wcet: 100ms, work: 1ms"));
        assert_eq!(service.replace(&light, &[])["changes"][0]["change"], change);
        eventually("the new version runs", || {
            service.status()["tasks"][0]["jobs"].as_u64() > Some(1)
        });
        let status = service.status();
        let tasks = status["tasks"].as_array().unwrap();
        assert!(tasks.iter().all(|task| task["misses"] == 0 && task["skipped"] == 0), "{status}");
        assert_eq!(status["guaranteed"], true);
    }
}
