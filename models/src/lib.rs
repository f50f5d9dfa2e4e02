//! The statistics behind fleetlife, over slices of `f64`.
//!
//! This crate serves `fleetlife-udfs`, which checks and sorts the input before it gets here. It is
//! not part of the stable interface. Throughout, NaN stands for a missing value.

pub mod data;
pub mod error;
pub mod features;
pub mod fleet;
pub mod goodness;
pub mod hmm;
pub mod job;
pub mod joint;
pub mod life;
pub mod lshm;
pub mod lstm;
pub mod metrics;
pub mod model;
pub mod numeric;
pub mod remaining;
pub mod repairable;
pub mod rules;
pub mod simulate;
pub mod stage;
pub mod states;
pub mod var;
pub mod warning;

pub use error::{Error, Result};
pub use job::Job;
