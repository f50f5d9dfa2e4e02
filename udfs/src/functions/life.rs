//! Life data: the Weibull model and the Kaplan-Meier curve.

use fleetlife_models::life::kaplan_meier;
use fleetlife_models::life::weibull::{self, WeibullModel};

use crate::adapter::{Call, Output, table};
use crate::declare::{Function, Kind, Opt, Param, Section, Type, num};
use crate::fault::Result;
use crate::sql::simulate::Simulation;

const SETUP: &str = "\
CREATE OR REPLACE VIEW bearings AS SELECT * FROM simulate('weibull', lives => 200);
CREATE OR REPLACE TABLE bearing_model AS SELECT weibull_fit(duration, failed, features(load)) AS model FROM bearings;";

impl Function {
    /// The per-row option `until`.
    pub(super) fn until(self) -> Self {
        self.per_row(
            Param::new("until", Kind::Limit).keeping_null(),
            "The failure lies in `(duration, until]`. NULL for an exact or censored time.",
        )
    }
}

pub fn section() -> Section {
    let fit = Function::aggregate("weibull_fit", fit)
        .about("Fits a Weibull life by maximum likelihood. Its terms are `shape`, `scale` (at features of 0), and each feature's effect on log life.")
        .life_data()
        .optional_features()
        .option(Opt::positive("shape", "Fixes the shape, for data with few failures."))
        .entry_and_weight()
        .until()
        .returns(Type::Model("weibull"))
        .example("SELECT weibull_fit(duration, failed, shape => 2) FROM bearings;");
    let remaining = Function::scalar("rul_weibull", remaining)
        .about("The remaining life of a unit that has survived to `age`. `mode` is the likeliest remaining life.")
        .model()
        .arg("age", Kind::Age)
        .optional_features()
        .forecasts([num("mode")], false)
        .example(
            "SELECT * FROM expand((\n  SELECT life, rul_weibull(model, duration, features(load), horizon => 90)\n  \
             FROM bearings, bearing_model WHERE NOT failed))\nORDER BY p_fail DESC LIMIT 5;",
        );
    let columns = [
        "time",
        "at_risk",
        "failures",
        "censored",
        "survival",
        "std_error",
        "lower",
        "upper",
        "cumulative_hazard",
    ];
    let curve = Function::aggregate("kaplan_meier", curve)
        .about("The survival curve at each distinct duration, with Greenwood's standard error, log-log bands and the Nelson-Aalen cumulative hazard.")
        .life_data()
        .option(Opt::level(0.95))
        .entry_and_weight()
        .returns(Type::table(columns.map(num)))
        .example("SELECT * FROM expand((SELECT kaplan_meier(duration, failed) FROM bearings)) WHERE failures > 0 LIMIT 5;");
    Section { title: "Life data", setup: SETUP, functions: vec![fit, remaining, curve] }
}

pub fn simulation() -> Simulation {
    let about =
        "Life data with shape 2 and scale 1000 exp(-0.3 load), censored at a uniform time up to 2000.";
    Simulation::new("weibull", 100, about, |_, life, rng| weibull::simulate(life, rng))
}

fn fit(call: &Call) -> Result<Output> {
    Ok(weibull::fit(&call.life_data()?, call.features()?, call.option("shape"), call.job)?.into())
}

fn remaining(call: &Call) -> Result<Output> {
    let lives = call.model::<WeibullModel>()?.distributions(call.features()?)?;
    let ages = call.numbers("age");
    call.forecasts(|row| {
        let life = lives[row].filter(|_| !ages[row].is_nan())?.remaining(ages[row]);
        Some((life, [life.mode()]))
    })
}

fn curve(call: &Call) -> Result<Output> {
    let c = kaplan_meier::estimate(&call.life_data()?, call.option("level"), call.job);
    Ok(table![
        c.time,
        c.at_risk,
        c.failures,
        c.censored,
        c.survival,
        c.std_error,
        c.lower,
        c.upper,
        c.cumulative_hazard
    ])
}
