//! Answering `report`. A recording takes long to put together, so a thread of its own does that, for
//! one client at a time.

use std::thread::{Builder, Scope, ScopedJoinHandle};

use dagrt::host;

use super::connection::Connection;
use super::protocol::{self, Kind, Refusal};
use super::shared::Service;
use crate::report;

const STACK_SIZE: usize = 1 << 20;
/// The most clients that wait for a recording or are taking one, since each needs a copy.
const CLIENTS: usize = 4;

pub struct Recordings<'scope, 'env> {
    scope: &'scope Scope<'scope, 'env>,
    service: &'env Service,
    /// Its client may have left since.
    thread: Option<ScopedJoinHandle<'scope, Result<Vec<u8>, Refusal>>>,
}

impl<'scope, 'env> Recordings<'scope, 'env> {
    pub fn new(scope: &'scope Scope<'scope, 'env>, service: &'env Service) -> Self {
        Self { scope, service, thread: None }
    }

    /// Hands over a recording that is ready, and begins the next. It never waits.
    pub fn serve(&mut self, connections: &mut [Connection]) {
        if let Some(thread) = self.thread.take_if(|thread| thread.is_finished()) {
            let line = thread.join().unwrap_or_else(|_| Err(Kind::Host.because("it has failed")));
            if let Some(client) = connections.iter_mut().find(|each| each.is_being_recorded_for()) {
                match line {
                    Ok(line) => client.send(line),
                    Err(refusal) => client.answer(Err(refusal)),
                }
            }
        }
        let clients = connections.iter_mut().filter(|each| each.has_asked_for_recording());
        for surplus in clients.skip(CLIENTS).filter(|each| each.waits_for_recording()) {
            surplus.dismiss(Kind::Busy, "too many clients are waiting for a report");
        }
        if self.thread.is_none()
            && let Some(client) = connections.iter_mut().find(|each| each.waits_for_recording())
        {
            let (service, thread) = (self.service, Builder::new().name("dagrt-report".into()));
            match thread.stack_size(STACK_SIZE).spawn_scoped(self.scope, || answer_line(service)) {
                Ok(thread) => {
                    self.thread = Some(thread);
                    client.begin_recording();
                }
                Err(error) => {
                    client.dismiss(Kind::Host, &format!("cannot create a thread: {error}"))
                }
            }
        }
    }
}

fn answer_line(service: &Service) -> Result<Vec<u8>, Refusal> {
    host::internal::has_room_for(service.live.recording_bytes())
        .map_err(|why| Kind::Host.because(format!("cannot take a recording: {why}")))?;
    let mut recording = service.live.recorder().recording(&service.runtime);
    report::add_isolation(
        &mut recording,
        &service.snapshot().running,
        service.settings.overheads(),
    );
    Ok(protocol::recording_line(&recording))
}
