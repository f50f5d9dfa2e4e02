//! The joint model of a degradation signal and its hazard.

use fleetlife_models::joint::{self, Baseline, Joint, Method, Options, Outlook, Unit};
use fleetlife_models::numeric::quadrature::MAX_HERMITE;

use crate::adapter::{Call, Output};
use crate::declare::{Function, Kind, Opt, Param, Section, Type, num};
use crate::fault::{Fault, Result};
use crate::sql::simulate::Simulation;

/// With more than this chance of outliving the limit, the mean is only a lower bound.
const LONG_TAIL: f64 = 0.01;

const SETUP: &str = "\
CREATE OR REPLACE VIEW batteries AS SELECT * FROM simulate('joint', lives => 200);
CREATE OR REPLACE TABLE battery_model AS SELECT joint_fit(life, time, failed, signal, features(w)) AS model FROM batteries;";

pub fn section() -> Section {
    let signal = Param::new("signal", Kind::Number).keeping_null();
    let powers = Opt::numbers(
        "powers",
        joint::MAX_POWERS,
        &[1.0, 2.0],
        "The path is a constant plus these powers of age.",
    );
    let knots =
        Opt::numbers("knots", joint::MAX_PIECES - 1, &[], "The ages at which a piecewise baseline changes.");
    let fit = Function::aggregate("joint_fit", fit)
        .about(
            "Fits each life's signal as a random path, and a hazard that follows the path. The features are fixed for a life, \
             and are read from its last row. Its terms are `path.0`, `path.1`, ..., `noise_variance`, `initial`, `increase`, `<name>`, \
             `baseline.rate` and `baseline.shape`; a piecewise baseline has `baseline.rate.0`, `baseline.rate.1`, ... instead. \
             The hazard's standard errors take the fitted paths as known.",
        )
        .history(Kind::Age)
        .param(signal)
        .optional_features()
        .option(powers.such_that("that differ, are above 0 and are at most 20", joint::valid_powers))
        .option(Opt::choice("baseline", &["weibull", "piecewise"], "The baseline hazard: `'weibull'`, unless `knots` or `pieces` is given.").without_default())
        .option(knots.such_that("that are above 0 and rise", joint::valid_knots))
        .option(Opt::integer("pieces", 1..=joint::MAX_PIECES as i64, "Places the knots so that this many pieces share the failures equally. Without it there is a piece for every 10 failures, up to 5."))
        .option(Opt::flag("tied", false, "Gives the signal's starting level and its increase one coefficient."))
        .option(Opt::integer("legendre_nodes", 8..=joint::MAX_LEGENDRE as i64, "The points for each life's cumulative hazard. They are doubled while that changes the likelihood.").default(64))
        .returns(Type::Model("joint"))
        .example("SELECT * FROM expand((\n  SELECT model_summary(joint_fit(life, time, failed, signal, features(w), powers => [1.2, 1.7])) FROM batteries));");
    let remaining = Function::window("rul_joint", remaining)
        .about(
            "The remaining life of a unit, given its readings so far; with none, that of the population. \
             `mean` is that of the remaining life cut off at `limit`, and `tail` is the chance of outliving `limit`. A quantile beyond `limit` is NULL. \
             The curve's `lower` and `upper` are a credible band for the survival, at `level`.",
        )
        .model()
        .arg("time", Kind::Age)
        .param(signal)
        .optional_features()
        .ordered()
        .option(Opt::choice("method", &["quadrature", "conservative"], "Averages the survival over the unit's possible paths, or the hazard, which is quicker and never gives a higher survival."))
        .option(Opt::integer("nodes", 1..=MAX_HERMITE as i64, "Quadrature nodes for each term of the path.").default(9))
        .option(Opt::positive("limit", "How far ahead to look. The default is twice the longest training life."))
        .option(Opt::flag("reweight", false, "Counts having survived until now as evidence about the path. For the quadrature only."))
        .option(Opt::integer("band_points", 16..=100_000, "How many paths give the credible band.").default(4096))
        .forecasts([num("tail")], true)
        .example(
            "SELECT * FROM expand((\n  SELECT time, rul_joint(model, time, signal, features(w), horizon => 12) OVER (PARTITION BY life ORDER BY time)\n  \
             FROM batteries, battery_model WHERE life = 1))\nWHERE time % 6 = 0;",
        );
    Section { title: "Joint degradation model", setup: SETUP, functions: vec![fit, remaining] }
}

pub fn simulation() -> Simulation {
    let about = "Monthly histories of a signal b0 + b1 t^1.2 + b2 t^1.7 plus noise, with a fixed feature `w`. One life in 20 is censored.";
    Simulation::new("joint", 100, about, |_, life, rng| joint::simulate(life, rng))
}

pub fn survivors() -> Simulation {
    let about = "Months 0 to 36 of units like those of `'joint'`, taken to be running. Every twelfth month has the true mean remaining life \
                 and the true chances of failing within 12 and 24 months.";
    Simulation::new("joint_survivors", 100, about, |settings, life, rng| {
        joint::simulate_survivor(life, settings.get("paper_unit"), rng)
    })
    .option(Opt::flag("paper_unit", false, "Gives every unit the path (3, 0.015, 0.012) and `w` = 1."))
}

fn fit(call: &Call) -> Result<Output> {
    let baseline =
        match (call.option::<Option<&str>>("baseline"), call.option("knots"), call.option("pieces")) {
            (None | Some("weibull"), None, None) => Baseline::Weibull,
            (Some("weibull"), ..) => {
                return Err(Fault::input("knots and pieces need baseline => 'piecewise'"));
            }
            (_, Some(_), Some(_)) => return Err(Fault::input("give knots or pieces, not both")),
            (_, Some(knots), None) => Baseline::Knots(knots),
            (_, None, pieces) => Baseline::Pieces(pieces),
        };
    let options = Options {
        powers: call.option("powers"),
        baseline,
        tied: call.option("tied"),
        legendre_nodes: call.option("legendre_nodes"),
    };
    Ok(joint::fit(&call.history(), call.numbers("signal"), call.features()?, &options, call.job)?.into())
}

fn remaining(call: &Call) -> Result<Output> {
    let method = match (call.option("method"), call.option("reweight")) {
        ("conservative", true) => return Err(Fault::input("reweight needs method => 'quadrature'")),
        ("conservative", false) => Method::Conservative,
        (_, reweight) => Method::Quadrature { nodes: call.option("nodes"), reweight },
    };
    let model = call.model::<Joint>()?;
    let outlook = Outlook::new(&model, method, call.option("limit"), call.option("band_points"))?;
    let (time, risks) = (call.rising_times()?, model.risks(call.features()?)?);
    let (mut unit, mut units) = (Unit::new(&model), Vec::new());
    let first = if call.wants_forecast(0) { 0 } else { call.rows - 1 };
    for (row, (&time, &signal)) in time.iter().zip(call.numbers("signal")).enumerate() {
        if !signal.is_nan() && !unit.read(time, signal) {
            let problem = format!(
                "has signal = {signal:e} at time {time:e}, too far from the training data to compute with"
            );
            return Err(Fault::row(row, problem));
        }
        units.extend((row >= first).then(|| unit.clone()));
    }
    let horizon = call.optional_numbers("horizon");
    call.forecasts(|row| {
        let risk = Some(risks[row]).filter(|risk| risk.is_finite())?;
        let life = outlook.forecast(&units[row - first], time[row], risk, horizon.map_or(0.0, |x| x[row]));
        let tail = life.tail();
        if tail > LONG_TAIL {
            call.job.warn(
                "where tail is over 0.01, the mean is only a lower bound; use the median, or a longer limit",
            );
        }
        Some((life, [tail]))
    })
}
