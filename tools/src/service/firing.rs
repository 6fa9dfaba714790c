//! The answer to `fire`, which waits for no change.

use dagrt::text::escaped;

use super::protocol::{Answer, Body, Fired, Kind};
use super::shared::Service;

pub fn fire(service: &Service, name: &str) -> Answer {
    let shown = escaped(name);
    match service.snapshot().lineages.iter().find_map(|lineage| lineage.fire(name)) {
        Some(Ok(how)) => {
            Ok(Body::Fired(Fired { fired: name.into(), deferred: how == dagrt::Fired::Deferred }))
        }
        Some(Err(why @ dagrt::Refusal::NoTrigger)) => {
            Err(Kind::BadInput.because(format!("task `{shown}`: {why}")))
        }
        Some(Err(why)) => Err(Kind::Rejected.because(format!("`{shown}` was not fired: {why}"))),
        None => Err(Kind::BadInput
            .because(format!("no task named `{shown}` is running; {}", service.hint(name)))),
    }
}
