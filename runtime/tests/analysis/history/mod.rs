//! Changing a set that is never idle. The falsifier attacks the plans; these show that they exist.

mod global;
mod lanes;
mod system;
