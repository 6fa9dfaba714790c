//! The service's chains. Each is kept until it is removed, or until the last of its tasks is.

use dagrt::model::Chain;
use dagrt::text::escaped;
use tracing::info;

use super::Control;
use crate::service::offer::Offer;
use crate::service::protocol::{Answer, Body, Kind, Refusal, Removed};
use crate::service::socket::Peer;

impl Control<'_> {
    /// Only a replacement may change one, so that no addition loosens a deadline by mistake.
    pub(super) fn check_new_chains(&self, offer: &Offer) -> Result<(), Refusal> {
        let differs = |new: &&Chain| {
            self.entries.chains.iter().any(|it| it.name() == new.name() && it != *new)
        };
        offer.chains().iter().find(differs).map_or(Ok(()), |chain| {
            let name = escaped(chain.name());
            Err(Kind::BadInput.because(format!(
                "another chain is named `{name}` already; replace or remove it, or choose another name"
            )))
        })
    }

    /// All chains, once `offered` have been put in and the tasks with these names `removed`.
    pub(super) fn chains_after(&self, offered: &[Chain], removed: &[String]) -> Vec<Chain> {
        let stays = |task: &String| self.entries.get(task).is_some() && !removed.contains(task);
        let is_kept = |old: &&Chain| {
            old.tasks().iter().any(stays) && offered.iter().all(|new| new.name() != old.name())
        };
        self.entries.chains.iter().filter(is_kept).chain(offered).cloned().collect()
    }

    /// The state file has these, and the runtime has those of them that are new.
    pub(super) fn settle_chains(&mut self, chains: Vec<Chain>) {
        let is_gone = |old: &&Chain| chains.iter().all(|it| it.name() != old.name());
        for old in self.entries.chains.iter().filter(is_gone) {
            self.service.runtime.remove_chain(old.name());
        }
        self.entries.chains = chains;
    }

    pub(super) fn remove_chain(&mut self, name: &str, peer: Peer) -> Answer {
        let mut chains = self.entries.chains.clone();
        chains.retain(|chain| chain.name() != name);
        if chains.len() == self.entries.chains.len() {
            let (name, hint) = (escaped(name), self.service.hint(name));
            return Err(Kind::BadInput.because(format!("there is no chain named `{name}`; {hint}")));
        }
        self.entries.save(&[], &[], &chains)?;
        self.settle_chains(chains);
        info!(chain = name, uid = peer.uid, pid = peer.pid, "removed");
        Ok(Body::Removed(Removed { removed: name.into(), ..Removed::default() }))
    }
}
