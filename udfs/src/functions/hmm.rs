//! The hidden Markov model, and the vector autoregression that prepares its features.

use fleetlife_models::hmm::{self, Hmm, Options, Outcome};
use fleetlife_models::var::{self, Order, Var};

use crate::adapter::{Call, Output};
use crate::declare::{Function, Kind, Opt, Param, Section, Type, num};
use crate::fault::{Fault, Result};
use crate::sql::simulate::Simulation;

const SETUP: &str = "\
CREATE OR REPLACE VIEW raw AS SELECT * FROM simulate('var', lives => 10);
CREATE OR REPLACE TABLE var_model AS SELECT var_fit(life, time, features(x1, x2)) FILTER (WHERE healthy) AS model FROM raw;
CREATE OR REPLACE VIEW gearboxes AS SELECT * FROM simulate('hmm', lives => 300);
CREATE OR REPLACE TABLE gearbox_model AS SELECT hmm_fit(life, time, outcome, features(y1, y2)) AS model FROM gearboxes;";

pub fn section() -> Section {
    let (defaults, orders) = (Options::default(), 0..=var::MAX_ORDER as i64);
    let functions = vec![
        Function::aggregate("var_fit", fit_var)
            .about(
                "Fits a vector autoregression by least squares over all lives. Fit it to the healthy rows, with `FILTER (WHERE ...)`; \
                 no lag crosses a NULL or a gap in time. Its terms are `<name>.intercept` and `<name>.lag1.<other>` and so on. \
                 `model_param` also gives `order`, `bic.<order>`, `fitted_rows` and `cov.<name>.<other>`.",
            )
            .arg("life", Kind::Id)
            .arg("time", Kind::Order)
            .features()
            .steps()
            .option(Opt::integer("order", orders.clone(), "How many earlier rows count. Without it, the order of least BIC."))
            .option(Opt::integer("max_order", orders, "The highest order that BIC chooses from.").default(5))
            .returns(Type::Model("var"))
            .example("SELECT model_param(var_fit(life, time, features(x1, x2)) FILTER (WHERE healthy), 'order') AS lags FROM raw;"),
        Function::window("var_residuals", |call| Ok(call.like_features(call.model::<Var>()?.residuals(call.features()?)?)))
            .about("Each feature less its prediction from the earlier rows. It is NULL on a life's first `order` rows, and where the value or a lag is NULL.")
            .model()
            .features()
            .steps()
            .returns(Type::Features)
            .example("SELECT time, var_residuals(model, features(x1, x2)) OVER (PARTITION BY life ORDER BY time) AS e\nFROM raw, var_model WHERE life = 1 AND time <= 5;"),
        Function::aggregate("hmm_fit", fit)
            .about(
                "Fits a hidden healthy and unhealthy state, and two ways to fail, by EM. `outcome` is `'degradation'` or `'sudden'` on the last row of a failed life, \
                 and NULL on all others. A row with a NULL feature holds no observation. Its terms are `onset_rate`, `failure_rate`, `sudden.shape`, `sudden.scale`, \
                 `healthy.<name>` and `unhealthy.<name>`. `model_param` also gives `healthy_cov.<name>.<other>`, `unhealthy_cov.<name>.<other>` and `chain_loglik`.",
            )
            .arg("life", Kind::Id)
            .arg("time", Kind::Age)
            .param(Param::new("outcome", Kind::Text).keeping_null())
            .features()
            .ordered()
            .option(Opt::positive("start_c", "The first guess is that a row of a degradation failure is unhealthy with chance (age / life)^c.").default(defaults.start_c))
            .option(Opt::number("tol_per_life", 0.0.., "EM stops when a step gains at most this much log-likelihood for each life.").default(defaults.tol_per_life))
            .option(Opt::integer("max_iter", 1..=1_000_000, "The fit fails if it needs more steps.").default(defaults.max_iter as f64))
            .option(Opt::number("covariance_floor", 1e-12..=1.0, "A state's least variance in any direction, as a share of the pooled variance.").default(defaults.covariance_floor))
            .option(Opt::positive("sudden_shape", "Fixes the Weibull shape of sudden failure, for data with few such failures."))
            .returns(Type::Model("hmm"))
            .example("SELECT * FROM expand((SELECT model_summary(hmm_fit(life, time, outcome, features(y1, y2))) FROM gearboxes));"),
        Function::window("rul_hmm", remaining)
            .about("The remaining life of a running unit, given its observations so far. `p_unhealthy` is the chance that it has turned unhealthy. A row with a NULL feature only lets time pass.")
            .model()
            .arg("time", Kind::Age)
            .features()
            .ordered()
            .forecasts([num("p_unhealthy")], false)
            .example(
                "SELECT * FROM expand((\n  SELECT time, rul_hmm(model, time, features(y1, y2), horizon => 1) OVER (PARTITION BY life ORDER BY time)\n  \
                 FROM gearboxes, gearbox_model WHERE life = 1));",
            ),
    ];
    Section { title: "Hidden Markov model", setup: SETUP, functions }
}

pub fn simulation() -> Simulation {
    let about = "Histories with an onset rate of 0.15, a failure rate of 0.35, Weibull sudden failures and two correlated readings.";
    let defaults = hmm::Simulation::default();
    Simulation::new("hmm", 300, about, |settings, life, rng| {
        let [gap, suspension, sudden_shape, sudden_scale] =
            ["gap", "suspension", "sudden_shape", "sudden_scale"].map(|name| settings.get(name));
        hmm::simulate(life, &hmm::Simulation { gap, suspension, sudden_shape, sudden_scale }, rng)
    })
    .option(Opt::number("gap", 1e-5.., "The time between readings.").default(defaults.gap))
    .option(
        Opt::positive("suspension", "The mean of the exponential age at which a running unit is withdrawn.")
            .default(defaults.suspension),
    )
    .option(
        Opt::positive("sudden_shape", "The Weibull shape of sudden failure.").default(defaults.sudden_shape),
    )
    .option(
        Opt::positive("sudden_scale", "The Weibull scale of sudden failure.").default(defaults.sudden_scale),
    )
}

pub fn var_simulation() -> Simulation {
    let about = "120 steps of two signals with an autoregression of order 2. After step 80 the noise has mean 1 instead of 0.";
    Simulation::new("var", 10, about, |_, life, rng| var::simulate(life, rng))
}

fn fit_var(call: &Call) -> Result<Output> {
    let order =
        call.option::<Option<usize>>("order").map_or(Order::UpTo(call.option("max_order")), Order::Given);
    Ok(var::fit(&call.lives, call.numbers("time"), call.features()?, order, call.job)?.into())
}

fn fit(call: &Call) -> Result<Output> {
    let outcome = |(row, word): (usize, Option<&str>)| match word {
        None => Ok(None),
        Some("degradation") => Ok(Some(Outcome::Degradation)),
        Some("sudden") => Ok(Some(Outcome::Sudden)),
        Some(word) => Err(Fault::row(
            row,
            format!("has outcome = '{word}', which must be 'degradation', 'sudden' or NULL"),
        )),
    };
    let outcomes: Vec<_> = call.texts("outcome").iter().enumerate().map(outcome).collect::<Result<_>>()?;
    let options = Options {
        start_c: call.option("start_c"),
        tol_per_life: call.option("tol_per_life"),
        max_iter: call.option("max_iter"),
        covariance_floor: call.option("covariance_floor"),
        sudden_shape: call.option("sudden_shape"),
    };
    Ok(hmm::fit(&call.lives, call.numbers("time"), &outcomes, call.features()?, &options, call.job)?.into())
}

fn remaining(call: &Call) -> Result<Output> {
    let (model, time) = (call.model::<Hmm>()?, call.rising_times()?);
    let log_odds = model.log_odds(time, call.features()?)?;
    call.forecasts(|row| {
        let life = model.forecast(time[row], log_odds[row]);
        let p_unhealthy = life.p_unhealthy;
        Some((life, [p_unhealthy]))
    })
}
