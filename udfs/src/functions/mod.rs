//! The declaration of every function. `docs/architecture.md` shows how to add one.

mod checks;
mod cox;
mod fleet;
mod hmm;
mod inspect;
mod joint;
mod life;
mod lshm;
mod planning;
mod progression;
mod repairable;
mod warning;

use std::sync::LazyLock;

use crate::declare::{Function, Section};
use crate::sql::simulate::Simulation;

/// In the order of the reference.
pub fn sections() -> &'static [Section] {
    static SECTIONS: LazyLock<Vec<Section>> = LazyLock::new(|| {
        let sections: &[fn() -> Section] = &[
            inspect::section,
            fleet::section,
            life::section,
            planning::section,
            cox::section,
            lshm::section,
            warning::section,
            repairable::section,
            joint::section,
            hmm::section,
            progression::section,
            checks::section, // New sections go above this one.
        ];
        sections.iter().map(|section| section()).collect()
    });
    &SECTIONS
}

pub fn all() -> impl Iterator<Item = &'static Function> {
    sections().iter().flat_map(|section| &section.functions)
}

pub fn simulations() -> &'static [Simulation] {
    static SIMULATIONS: LazyLock<Vec<Simulation>> = LazyLock::new(|| {
        vec![
            life::simulation(),
            repairable::simulation(),
            joint::simulation(),
            joint::survivors(),
            hmm::simulation(),
            hmm::var_simulation(),
            progression::simulation(),
            progression::lstm_simulation(),
            lshm::simulation(), // One for each model.
        ]
    });
    &SIMULATIONS
}
