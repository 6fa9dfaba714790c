//! The tasks. Each subtask has a name, its WCET (the most CPU time that it takes) and a closure.

use dagrt::channel::Latest;
use dagrt::model::Chain;
use dagrt::units::{ms, us};
use dagrt::{BoxError, TaskBuilder};

pub fn build() -> Result<(Vec<TaskBuilder>, Vec<Chain>), BoxError> {
    Ok((vec![control(&Latest::new("torque", 0.0)?)], Vec::new()))
}

/// Steers a speed towards 1, fifty times a second.
pub fn control(torque: &Latest<f64>) -> TaskBuilder {
    let mut task = TaskBuilder::new("control", ms(20));
    let sense = task.subtask("sense", us(500)).output(0.0);
    let speed = sense.run(|_, (), speed| *speed += 0.1 * (1.0 - *speed));
    let act = task.subtask("act", us(500)).input(&speed).writes(torque);
    act.run(|_, speed, _, mut torque| *torque = 2.0 * (1.0 - speed));
    task
}
