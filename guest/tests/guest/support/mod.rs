//! What the guest tests share.

pub mod command;
pub mod machine;
pub mod service;
pub mod tasks;
pub mod threads;
