//! The 4 kB message that every node passes on, and the work that every processing node does.

use std::hint::black_box;

/// How many primes there are up to 4096.
const PRIMES: u32 = 564;

/// The sensors, whose samples a message can descend from.
#[derive(Clone, Copy)]
pub enum Sensor {
    FrontLidar,
    RearLidar,
    PointCloudMap,
    Visualizer,
    Lanelet2Map,
    ClusterSettings,
}

const SENSORS: usize = 6;

#[derive(Clone)]
pub struct Message {
    /// Whether a sample of each sensor is behind this message.
    sensors: [bool; SENSORS],
    /// Every byte is the number of the sample or of the first input, so a torn message would show.
    body: [u8; 4096 - SENSORS],
}

impl Message {
    pub const EMPTY: Self = Self { sensors: [false; SENSORS], body: [0; _] };

    pub fn sample(&mut self, sensor: Sensor, number: u64) {
        self.sensors[sensor as usize] = true;
        self.body.fill(number as u8);
    }

    /// Does a processing node's work, and makes this message the descendant of `inputs`.
    pub fn process(&mut self, inputs: &[&Message]) {
        assert_eq!(count_primes(black_box(4096)), PRIMES);
        self.sensors = [false; SENSORS];
        for input in inputs {
            assert!(input.body[1..] == input.body[..input.body.len() - 1], "a message is torn");
            self.sensors.iter_mut().zip(input.sensors).for_each(|(own, theirs)| *own |= theirs);
        }
        self.body.fill(inputs[0].body[0]);
    }

    pub fn descends_from(&self, sensor: Sensor) -> bool {
        self.sensors[sensor as usize]
    }

    pub fn descends_from_every_sensor_but(&self, exception: Sensor) -> bool {
        self.sensors.iter().enumerate().all(|(sensor, &has)| has != (sensor == exception as usize))
    }
}

fn count_primes(limit: u32) -> u32 {
    let mut count = 0;
    for candidate in 2..=limit {
        let mut divisor = 2;
        while divisor * divisor <= candidate && candidate % divisor != 0 {
            divisor += 1;
        }
        count += u32::from(divisor * divisor > candidate);
    }
    count
}
