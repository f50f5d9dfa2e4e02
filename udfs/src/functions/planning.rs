//! Life distributions beyond the Weibull, and what maintenance planning takes from any of them.

use fleetlife_models::life::distribution::Distribution;
use fleetlife_models::life::parametric::{self, LifeModel};
use fleetlife_models::life::replacement;

use crate::adapter::{Call, Output};
use crate::declare::{Function, Kind, Opt, Section, Type, num};
use crate::fault::Result;

const SETUP: &str = "\
CREATE OR REPLACE VIEW bearings AS SELECT * FROM simulate('weibull', lives => 200);
CREATE OR REPLACE TABLE life_model AS SELECT life_fit(duration, failed, features(load)) AS model FROM bearings;";

pub fn section() -> Section {
    let fit = Function::aggregate("life_fit", fit)
        .about(
            "As `weibull_fit`, for any of four distributions. In each, log life is `ln(scale) + coefficients . features + noise / shape`. \
             `model_param` also gives `mu`, which is ln(scale), `sigma`, which is 1 / shape, and after 'best' each candidate's AIC, such as `aic.lognormal`.",
        )
        .life_data()
        .optional_features()
        .option(Opt::choice(
            "distribution",
            &["best", "exponential", "weibull", "lognormal", "loglogistic"],
            "'best' takes the one with the least AIC.",
        ))
        .option(Opt::positive("shape", "Fixes the shape of a named distribution."))
        .entry_and_weight()
        .until()
        .returns(Type::Model("life"))
        .example("SELECT life_fit(duration, failed, distribution => 'lognormal') FROM bearings;");
    let name = Function::scalar("life_distribution", |call| {
        Ok(call.model::<LifeModel>()?.distribution.name().into())
    })
    .about("The name of the distribution that a `life` or `weibull` model has.")
    .model()
    .returns(Type::Text)
    .example("SELECT life_distribution(model), model_param(model, 'aic.lognormal') FROM life_model;");
    let remaining = Function::scalar("rul_life", remaining)
        .about("As `rul_weibull`, from a `life` or `weibull` model. A log-logistic life with a shape of at most 1 has an infinite mean.")
        .model()
        .arg("age", Kind::Age)
        .optional_features()
        .forecasts([num("mode")], false)
        .example("SELECT * FROM expand((SELECT rul_life(model, 500, features(load => 1), horizon => 90) FROM life_model));");
    let quantile = Function::scalar("b_life", quantile)
        .about("The age by which this `fraction` of new units has failed, with its confidence interval, from a `life` or `weibull` model. 0.1 gives the B10 life.")
        .model()
        .arg("fraction", Kind::Number)
        .optional_features()
        .option(Opt::level(0.95))
        .returns(Type::record(["estimate", "lower", "upper"].map(num)))
        .example("SELECT b_life(model, 0.1, features(load => 0)) FROM life_model;");
    let policy = Function::scalar("replacement_age", policy)
        .about(
            "The age at which replacing a working part costs least in the long run, from a `life` or `weibull` model. `failure_cost` is the whole cost of a replacement after failure. \
             `cost_rate` is for each unit of time, and `saving` is a share of the cost of running to failure. Where that is cheapest, `age` is infinite and `saving` is 0.",
        )
        .model()
        .arg("planned_cost", Kind::Weight)
        .arg("failure_cost", Kind::Weight)
        .optional_features()
        .returns(Type::record(["age", "cost_rate", "saving"].map(num)))
        .example("SELECT replacement_age(model, 2000, 15000, features(load => 0)) FROM life_model;");
    let functions = vec![fit, name, remaining, quantile, policy];
    Section { title: "Life distributions and replacement", setup: SETUP, functions }
}

fn fit(call: &Call) -> Result<Output> {
    let name: &str = call.option("distribution");
    let distribution = Distribution::ALL.into_iter().find(|distribution| distribution.name() == name);
    Ok(parametric::fit(&call.life_data()?, call.features()?, distribution, call.option("shape"), call.job)?
        .into())
}

fn remaining(call: &Call) -> Result<Output> {
    let (lives, ages) = (call.model::<LifeModel>()?.lives(call.features()?)?, call.numbers("age"));
    call.forecasts(|row| {
        let life = lives[row].filter(|_| !ages[row].is_nan())?.remaining(ages[row]);
        Some((life, [life.mode()]))
    })
}

fn quantile(call: &Call) -> Result<Output> {
    let model = call.model::<LifeModel>()?;
    Ok(records(&model.quantiles(call.numbers("fraction"), call.features()?, call.option("level"))?))
}

fn policy(call: &Call) -> Result<Output> {
    let lives = call.model::<LifeModel>()?.lives(call.features()?)?;
    let policies =
        replacement::policies(&lives, call.numbers("planned_cost"), call.numbers("failure_cost"), call.job)?;
    Ok(records(&policies.iter().map(|p| p.map(|p| [p.age, p.cost_rate, p.saving])).collect::<Vec<_>>()))
}

/// A struct of numbers, or NULL, for each row.
fn records(rows: &[Option<[f64; 3]>]) -> Output {
    let field = |at: usize| rows.iter().flatten().map(|row| row[at]).collect::<Vec<_>>().into();
    Output::spread(rows.iter().map(Option::is_some), Output::Record((0..3).map(field).collect()))
}
