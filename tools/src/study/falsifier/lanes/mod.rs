//! What only the attacks on lanes need: placements of their own, and a machine that pays overheads.

pub mod costly;
pub mod drawing;
mod modes;
pub mod sketch;
