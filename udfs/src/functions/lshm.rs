//! The latent state hazard model and its proportional-hazards comparator.

use fleetlife_models::lshm::proportional::{self, Phm};
use fleetlife_models::lshm::{self, Lshm, Options, Solver, Terms};

use crate::adapter::{Call, Output};
use crate::declare::{Body, Function, Kind, Opt, Section, Type};
use crate::fault::Result;
use crate::sql::simulate::Simulation;

const SETUP: &str = "\
CREATE OR REPLACE VIEW history AS SELECT * FROM simulate('lshm', lives => 200);
CREATE OR REPLACE TABLE models AS
SELECT lshm_fit(life, time, failed, features(x)) AS lshm, phm_fit(life, time, failed, features(x)) AS phm FROM history;";

pub fn section() -> Section {
    let ridge = |name, about| Opt::number(name, 0.0.., about).default(0.1);
    let shared = |function: Function| {
        function
            .history(Kind::Order)
            .steps()
            .features()
            .option(Opt::choice("scale", &["minmax", "none"], "Whether the ridge applies to features scaled to 0..1, or as they are."))
            .option(Opt::integer("folds", 2..=100, "Replaces each ridge by the best of 0.001, 0.01, 0.1, 1 and 10, by cross-validation over lives."))
            .option(Opt::seed())
    };
    let scorer = |name, body: Body| Function::window(name, body).model().features().steps();
    let functions = vec![
        shared(Function::aggregate("lshm_fit", fit))
            .about(
                "Fits the latent state hazard model: wear that only accumulates, plus stress that follows the present readings. \
                 Its terms are `latent.intercept`, `latent.<name>`, `transient.intercept` and `transient.<name>`. \
                 `model_param` also gives `objective`, `latent_share`, `l2_latent` and `l2_transient`.",
            )
            .option(ridge("l2_latent", "The ridge on the latent slopes."))
            .option(ridge("l2_transient", "The ridge on the transient slopes."))
            .option(Opt::choice("terms", &["both", "latent", "transient"], "Which terms to fit."))
            .option(Opt::choice("solver", &["newton", "coordinate"], "Newton's method, or the paper's much slower coordinate descent."))
            .returns(Type::Model("lshm"))
            .example("SELECT * FROM expand((\n  SELECT model_summary(lshm_fit(life, time, failed, features(x), folds => 3)) FROM history));"),
        scorer("lshm_latent", |call| score(call, Terms::Latent))
            .about("The wear that a life has gathered up to each step.")
            .example("SELECT time, lshm_latent(lshm, features(x)) OVER (PARTITION BY life ORDER BY time) AS wear\nFROM history, models WHERE life = 1;"),
        scorer("lshm_transient", |call| score(call, Terms::Transient))
            .about("The passing stress of each step.")
            .example("SELECT time, lshm_transient(lshm, features(x)) OVER (PARTITION BY life ORDER BY time) AS stress\nFROM history, models WHERE life = 1;"),
        scorer("lshm_hazard", |call| score(call, Terms::Both))
            .about("Wear plus stress. The chance of failing in a step is `1 - exp(-hazard)`.")
            .example("SELECT time, lshm_hazard(lshm, features(x)) OVER (PARTITION BY life ORDER BY time) AS hazard\nFROM history, models WHERE life = 1;"),
        shared(Function::aggregate("phm_fit", fit_proportional))
            .about(
                "Fits the Weibull proportional-hazards model in steps, to compare with `lshm_fit`. \
                 Its terms are `intercept`, `<name>` and `shape`. `model_param` also gives `objective` and `l2`.",
            )
            .option(ridge("l2", "The ridge on the slopes."))
            .returns(Type::Model("phm"))
            .example("SELECT model_param(phm_fit(life, time, failed, features(x)), 'shape') AS shape FROM history;"),
        scorer("phm_hazard", |call| Ok(call.model::<Phm>()?.hazard(call.features()?)?.into()))
            .about("The proportional-hazards model's hazard at each step.")
            .example("SELECT time, phm_hazard(phm, features(x)) OVER (PARTITION BY life ORDER BY time) AS hazard\nFROM history, models WHERE life = 1;"),
    ];
    Section { title: "Latent state hazard", setup: SETUP, functions }
}

pub fn simulation() -> Simulation {
    let about = "Histories that run to failure. `x` is standard normal; each step adds exp(-7 + 0.5 x) of wear and has exp(-14 + 5 x) of stress.";
    Simulation::new("lshm", 100, about, |_, life, rng| lshm::simulate(life, rng))
}

fn fit(call: &Call) -> Result<Output> {
    let options = Options {
        l2: [call.option("l2_latent"), call.option("l2_transient")],
        min_max: call.option::<&str>("scale") == "minmax",
        terms: match call.option("terms") {
            "latent" => Terms::Latent,
            "transient" => Terms::Transient,
            _ => Terms::Both,
        },
        solver: if call.option::<&str>("solver") == "coordinate" {
            Solver::Coordinate
        } else {
            Solver::Newton
        },
        folds: call.option("folds"),
        seed: call.option("seed"),
    };
    Ok(lshm::fit(&call.history(), call.features()?, &options, call.job)?.into())
}

fn score(call: &Call, terms: Terms) -> Result<Output> {
    Ok(call.model::<Lshm>()?.hazard(call.features()?, terms)?.into())
}

fn fit_proportional(call: &Call) -> Result<Output> {
    let min_max = call.option::<&str>("scale") == "minmax";
    let options = proportional::Options {
        l2: call.option("l2"),
        min_max,
        folds: call.option("folds"),
        seed: call.option("seed"),
    };
    Ok(proportional::fit(&call.history(), call.features()?, &options, call.job)?.into())
}
