//! The attack on the bounds of chains and pipelines.
//!
//! One climb changes a [design](design) and its tasks' [conduct](conduct), towards the schedule whose
//! data comes nearest to a bound. Admission gives the bounds, and the simulator follows the data.

mod conduct;
mod design;

use std::ops::ControlFlow;
use std::time::Duration;

use dagrt::analysis::{Overheads, Verdict};
use dagrt::model::{self, Chain, Order, Policy, Task};
use dagrt::simulator::{Flow, Simulator};

use super::{Attack, Climber, Counterexample, Machine, Script};
use conduct::{Conduct, Play};
use design::Design;

/// A design that is admitted.
struct Set {
    design: Design,
    tasks: Vec<Task>,
    stages: Vec<Task>,
    chain: Chain,
    verdict: Verdict,
    simulator: Simulator,
    order: Order,
    flow: Flow,
}

/// Something that was promised, and what came of it.
struct Claim {
    what: String,
    is_of_chain: bool,
    observed: Duration,
    promised: Duration,
}

impl Claim {
    fn share(&self) -> f64 {
        self.observed.div_duration_f64(self.promised.max(Duration::from_nanos(1)))
    }
}

impl Climber<'_> {
    pub(super) fn climb_chains(
        &mut self,
        attack: Attack,
        schedules: u64,
    ) -> ControlFlow<Box<Counterexample>> {
        let mut set = loop {
            let design = Design::random(&mut self.rng);
            if let Some(set) = self.admit(design) {
                break set;
            }
        };
        let (mut conduct, mut best) = (Conduct::random(&mut self.rng), 0.0);
        for _ in 0..schedules {
            let design = self.rng.bool().then(|| set.design.changed(&mut self.rng));
            let other = design.and_then(|design| self.admit(design));
            let own = other.as_ref().unwrap_or(&set);
            let changed = if other.is_some() {
                conduct.clone()
            } else {
                conduct.changed(&mut self.rng, own.stages.len())
            };
            let mut play = Play::new(&own.stages, &changed, own.flow.clone());
            own.simulator.play(&own.stages, &mut play);

            let claims = own.claims(&play, attack);
            if let Some(broken) = claims.iter().find(|it| it.observed > it.promised) {
                return ControlFlow::Break(Box::new(self.refute(own, &play, broken)));
            }
            let score =
                claims.iter().filter(|it| it.is_of_chain).map(Claim::share).fold(0.0, f64::max);
            let tally = &mut *self.tally;
            let of_stages = own.verdict.of_stages();
            let placements =
                (0..own.stages.len()).map(|it| of_stages.placement(it).cloned()).collect();
            tally.count_schedule(&Machine { placements, ..Machine::global(own.design.cores) });
            let shares = claims.iter().filter(|it| !it.is_of_chain).map(Claim::share);
            tally.of_bound = shares.fold(tally.of_bound, f64::max);
            let shares = play
                .responses
                .iter()
                .zip(&own.stages)
                .map(|(time, it)| time.div_duration_f64(it.deadline()));
            tally.of_deadline = shares.fold(tally.of_deadline, f64::max);
            tally.chain_schedules += 1;
            tally.pipeline_schedules += u64::from(own.stages.len() > own.tasks.len());
            if own.chain.tasks().len() > 1 {
                tally.exact_chain_schedules += u64::from(score == 1.0);
                tally.of_chain_bound = tally.of_chain_bound.max(score);
            }
            if score >= best {
                (best, conduct, set) = (score, changed, other.unwrap_or(set));
            }
        }
        ControlFlow::Continue(())
    }

    fn admit(&mut self, design: Design) -> Option<Set> {
        let (tasks, chain) = design.build().ok()?;
        let admission =
            self.criterion.admission(design.cores, Overheads::ZERO)?.chains([chain.clone()]);
        // A rejection's reasons take far longer than its verdict.
        let verdict =
            admission.admits(&tasks).then(|| admission.check(&tasks)).filter(Verdict::admitted)?;
        self.tally.count_set(&tasks);
        let (order, of_stages) =
            (Order::ALL[self.rng.usize(..Order::ALL.len())], verdict.of_stages());
        let mut simulator = Simulator::new(design.cores).order(order);
        if verdict.policy() == Policy::Lanes {
            simulator =
                simulator.lanes((0..).map_while(|index| of_stages.placement(index).cloned()));
        }
        let (stages, flow) =
            (model::stages(&tasks), Flow::new(&tasks, std::slice::from_ref(&chain)).ok()?);
        Some(Set { design, tasks, stages, chain, verdict, simulator, order, flow })
    }

    fn refute(&self, set: &Set, play: &Play, claim: &Claim) -> Counterexample {
        let first_stage = |index| set.verdict.stages(index).map_or(0, |stages| stages.start);
        let own = |(index, task): (usize, &Task)| match task.release().channel() {
            None => play.releases[first_stage(index)].clone(),
            Some(_) => Vec::new(),
        };
        let (releases, count) = (set.tasks.iter().enumerate().map(own).collect(), set.tasks.len());
        Counterexample {
            criterion: self.criterion,
            machine: Machine::global(set.design.cores),
            tasks: set.tasks.clone(),
            script: Script {
                order: set.order,
                releases,
                early: vec![(0.0, 0); count],
                excesses: vec![None; count],
            },
            task: set.chain.tasks().len() - 1,
            subtask: None,
            chain: Some((set.chain.clone(), claim.what.clone())),
            response: claim.observed,
            promise: claim.promised,
            notes: play.early_ends().collect(),
        }
    }
}

impl Set {
    fn claims(&self, play: &Play, attack: Attack) -> Vec<Claim> {
        let (bounds, seen, mut claims) =
            (&self.verdict.chains()[0], &play.flow.chains()[0], Vec::new());
        let mut claim = |what: String, is_of_chain, observed, promised: Option<Duration>| {
            claims.extend(promised.map(|promised| Claim { what, is_of_chain, observed, promised }));
        };
        let responses =
            (0..self.chain.tasks().len()).map(|index| self.verdict.response_bound(index));
        let age = if attack == Attack::ChainSum { responses.sum() } else { bounds.age() };
        claim("the age of the chain's data".into(), true, seen.ages().max(), age);
        claim(
            "the chain's reaction".into(),
            true,
            seen.longest_reaction().unwrap_or_default(),
            bounds.reaction(),
        );
        // Each sample that is dropped counts as a nanosecond too much.
        let overflows = Duration::from_nanos(seen.overflows());
        claim(
            "room in the chain's queues".into(),
            false,
            overflows,
            bounds.reaction().and(Some(Duration::ZERO)),
        );
        let cut = self
            .tasks
            .iter()
            .enumerate()
            .filter(|it| self.verdict.stages(it.0).is_some_and(|it| it.len() > 1));
        for ((index, task), frames) in cut.zip(play.flow.pipelines()) {
            let bound = self.verdict.response_bound(index).map(|bound| bound.min(task.deadline()));
            claim(format!("a frame of `{}`", task.name()), false, frames.ages().max(), bound);
        }
        let of_stages = self.verdict.of_stages();
        for (index, (stage, &response)) in self.stages.iter().zip(&play.responses).enumerate() {
            claim(
                format!("a response of `{}`", stage.name()),
                false,
                response,
                of_stages.response_bound(index),
            );
        }
        claims
    }
}
