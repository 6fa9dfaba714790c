//! The messages of a mobile robot or an arm. [`Message`](crate::Message) shows how to add one.
//!
//! Their fields are those of ROS 2, in SI units. A covariance is a matrix, row by row.

mod basic;
mod diagnostic;
mod geometry;
mod sensor;

pub use basic::{Header, Time};
pub use diagnostic::{DiagnosticArray, DiagnosticStatus, KeyValue};
pub use geometry::{
    Odometry, Point, Pose, PoseWithCovariance, Quaternion, Twist, TwistStamped,
    TwistWithCovariance, Vector3,
};
pub use sensor::{Image, Imu, JointState, LaserScan};

/// Makes each type a message of its package, and has it copied whole.
macro_rules! plain {
    ($package:literal: $($name:ident)+) => {$(
        impl crate::Message for $name {
            const TYPE: &str = concat!($package, "/msg/", stringify!($name));
            // None of them has any padding.
            const MOST_BYTES: usize = size_of::<Self>();
        }

        impl crate::CopyInPlace for $name {
            fn copy_in_place(&mut self, from: &Self) -> bool {
                *self = *from;
                true
            }
        }
    )+};
}

/// Has a type copied field by field: first those that own memory, then the rest.
macro_rules! by_field {
    ($name:ident: $($owning:ident)+; $($plain:ident)*) => {
        impl crate::CopyInPlace for $name {
            fn copy_in_place(&mut self, from: &Self) -> bool {
                let Self { $($owning,)+ $($plain,)* } = from;
                $(self.$plain = *$plain;)*
                $(self.$owning.copy_in_place($owning))&&+
            }
        }
    };
}

use {by_field, plain};
