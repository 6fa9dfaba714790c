//! Version 1: what releases a task, and how it is cut into stages.

use super::error::{Fault, quoted};
use super::fields::{Field, Fields};
use super::read_wiring::Channels;
use super::suggest;
use crate::model::{Pipeline, Release, Task, limits};
use crate::units;

/// `task`, with its `release`, `tolerance`, `longest_gap` and `pipeline`.
pub(super) fn apply(mut task: Task, fields: &Fields, channels: &Channels) -> Result<Task, Fault> {
    if let Some(field) = fields.optional("release") {
        task = task.with_release(release(field, channels)?);
    }
    let is_periodic = task.is_periodic();
    let time = |field: Field| match is_periodic {
        true => Err(field.at().fault(
            "the clock releases this task exactly once a period; remove this key, or add a \
             `release`, like `release: descriptor`",
        )),
        false => field.duration(),
    };
    if let Some(field) = fields.optional("tolerance") {
        task = task.with_tolerance(time(field)?).map_err(|error| field.at().fault(error))?;
    }
    if let Some(field) = fields.optional("longest_gap") {
        if time(field)? < task.period() {
            let period = units::exact(task.period());
            return Err(field
                .at()
                .fault(format!("`longest_gap` is shorter than its period, {period}; raise it")));
        }
        task = task.with_longest_gap(time(field)?).map_err(|error| field.at().fault(error))?;
    }
    if let Some(field) = fields.optional("pipeline") {
        task = task.with_pipeline(pipeline(field)?).map_err(|error| field.at().fault(error))?;
    }
    Ok(task)
}

fn release(field: Field, channels: &Channels) -> Result<Release, Fault> {
    const FORMS: &str = "`clock`, `trigger`, `descriptor` or `{channel: NAME}`";
    if field.value.is_mapping() {
        let fields = Fields::new(field.value, "`release`", &["channel"])?;
        let channel = channels.named(fields.required("channel", "frames")?)?;
        return Ok(Release::Channel(channel.name().into()));
    }
    let word = field.value.as_text().ok_or_else(|| field.mismatch(FORMS))?;
    let kinds = [Release::Clock, Release::Trigger, Release::Descriptor];
    kinds.iter().find(|kind| kind.name().eq_ignore_ascii_case(word)).cloned().ok_or_else(|| {
        match suggest::did_you_mean(word, kinds.iter().map(Release::name)) {
            Some(hint) => field.at().fault(format!("unknown release {}; {hint}", quoted(word))),
            None => field.mismatch(FORMS),
        }
    })
}

fn pipeline(field: Field) -> Result<Option<Pipeline>, Fault> {
    let automatic = field.boolean().map(|is_one| is_one.then_some(Pipeline::Automatic));
    let stages = |_| field.integer(1..=limits::STAGES).map(|most| Some(Pipeline::Stages(most)));
    automatic.or_else(stages).map_err(|_| {
        field.mismatch(&format!("`true`, `false` or a number of stages up to {}", limits::STAGES))
    })
}
