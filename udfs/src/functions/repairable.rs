//! Repairable systems: frailty regression, the mean cumulative function and the trend test.

use fleetlife_models::model::Fitted;
use fleetlife_models::repairable::frailty::{self, FrailtyModel, Method, Options, Variance};
use fleetlife_models::repairable::log::{self, EventLog, Rows};
use fleetlife_models::repairable::simulate::{Scenario, simulate};
use fleetlife_models::repairable::{mean_cumulative, score, trend};

use crate::adapter::{Call, Output, record, table};
use crate::declare::{Fold, Function, Kind, Opt, Param, Section, Type, int, num};
use crate::fault::Result;
use crate::sql::simulate::Simulation;

const SETUP: &str = "\
CREATE OR REPLACE TABLE repairs AS SELECT * FROM simulate('frailty', lives => 100);
CREATE OR REPLACE TABLE repair_model AS
SELECT frailty_fit(unit, time, failed, features(x1, x2), method => 'gamma') AS model FROM repairs;";

const TALLY: Fold = Fold { empty: &log::NO_ROWS, add: log::fold };

impl Function {
    /// Arguments `time, failed`, and the per-row option `entry`.
    fn events(self) -> Self {
        self.arg("time", Kind::Age)
            .arg("failed", Kind::Flag)
            .per_row(Param::new("entry", Kind::Age), "The age at which the unit's log begins.")
    }

    fn event_log(self) -> Self {
        self.arg("unit", Kind::Id).events()
    }

    fn frailty_options(self) -> Self {
        self.option(Opt::choice(
            "method",
            &["nonparametric", "gamma", "classical"],
            "The law of the frailty: none assumed, gamma, or no frailty at all.",
        ))
        .option(Opt::choice(
            "variance",
            &["spread", "moments", "factorial"],
            "How the nonparametric method estimates `frailty_variance`.",
        ))
        .option(
            Opt::integer(
                "bootstrap",
                0..=100_000,
                "Takes the standard errors from this many resamples of the units.",
            )
            .default(0),
        )
        .option(Opt::seed())
    }
}

pub fn section() -> Section {
    let fit = Function::aggregate("frailty_fit", |call| Ok(fit(call)?.into()))
        .about(
            "Fits an event log: one row for each failure, and one for the end of each unit's observation. \
             By age t a unit expects `frailty * rate * t^shape * exp(coefficients . features)` failures, where its unseen frailty has mean 1. \
             The terms are `rate`, `shape`, the features and `frailty_variance`, whose `p_value` tests that the units are alike.",
        )
        .event_log()
        .optional_features()
        .frailty_options()
        .folds(TALLY)
        .returns(Type::Model("frailty"))
        .example("SELECT * FROM expand((SELECT model_summary(frailty_fit(unit, time, failed, features(x1, x2))) FROM repairs));");
    let beta = Function::aggregate("frailty_beta", beta)
        .about("Just the coefficients of `frailty_fit`, in the features' order. A text feature has one for each level but its first.")
        .event_log()
        .features()
        .frailty_options()
        .folds(TALLY)
        .returns(Type::list(Type::Number))
        .example("SELECT frailty_beta(unit, time, failed, [x1, x2]) FROM repairs;");
    let score = Function::aggregate("frailty_score", score)
        .about(
            "Scores one unit, so use it with `GROUP BY unit`. `observed` counts its failures, and `expected` those of an average unit with its features and ages. \
             `frailty` is the estimate of the model's method, and `shrunk_frailty` is pulled towards 1 as far as the record is short. \
             `forecast`, from the latter, is the mean number of failures within the horizon, and `lower..upper` an interval for that count.",
        )
        .model()
        .events()
        .optional_features()
        .per_row(Param::new("horizon", Kind::Age).keeping_null(), "How far past the unit's last age to forecast.")
        .option(Opt::level(0.9))
        .returns(Type::record([
            num("frailty"),
            int("observed"),
            num("expected"),
            num("forecast"),
            num("lower"),
            num("upper"),
            num("shrunk_frailty"),
        ]))
        .example(
            "SELECT * FROM expand((\n  SELECT unit, frailty_score(model, time, failed, features(x1, x2), horizon => 1)\n  \
             FROM repairs, repair_model GROUP BY unit))\nORDER BY frailty DESC LIMIT 5;",
        );
    let curve = Function::aggregate("mean_cumulative", curve)
        .about("The mean number of failures of a unit by each failure time, with a band that stays valid when units differ.")
        .event_log()
        .option(Opt::level(0.95))
        .returns(Type::table(["time", "at_risk", "mean", "std_error", "lower", "upper"].map(num)))
        .example("SELECT * FROM expand((SELECT mean_cumulative(unit, time, failed) FROM repairs)) LIMIT 5;");
    let trend = Function::aggregate("trend_test", trend)
        .about("The two-sided Laplace test of a constant failure rate, pooled over units. `statistic` is standard normal, and positive when failures come more often with age.")
        .event_log()
        .folds(TALLY)
        .returns(Type::record([num("statistic"), num("p_value")]))
        .example("SELECT trend_test(unit, time, failed) FROM repairs;");
    Section { title: "Repairable systems", setup: SETUP, functions: vec![fit, beta, score, curve, trend] }
}

pub fn simulation() -> Simulation {
    let about = "An event log of `lives` units with rate 1, shape 1.3, a gamma frailty, and coefficients 1 for `x1` and -1 for `x2`.";
    Simulation::new("frailty", 300, about, |settings, unit, rng| {
        let [variance, failures, unseen] = ["variance", "failures", "unseen"].map(|name| settings.get(name));
        simulate(Scenario { variance, failures, unseen }, unit, rng)
    })
    .option(Opt::number("variance", 0.0..=10.0, "The variance of the frailty.").default(0.5))
    .option(
        Opt::number("failures", 0.01..=1000.0, "The mean number of failures of a unit since new.")
            .default(10),
    )
    .option(
        Opt::number("unseen", 0.0..1.0, "The share of a unit's last age that passed before its `entry`.")
            .default(0),
    )
}

fn event_log<'a>(call: &'a Call) -> EventLog<'a> {
    let events = || Rows::Events { time: call.numbers("time"), failed: call.failed() };
    let rows = call.summaries().map_or_else(events, Rows::Tallies);
    EventLog { units: &call.lives, rows, entry: call.optional_numbers("entry") }
}

fn fit(call: &Call) -> Result<Fitted<FrailtyModel>> {
    let options = Options {
        method: match call.option("method") {
            "gamma" => Method::Gamma,
            "classical" => Method::Classical,
            _ => Method::Nonparametric,
        },
        variance: match call.option("variance") {
            "moments" => Variance::Moments,
            "factorial" => Variance::Factorial,
            _ => Variance::Spread,
        },
        bootstrap: call.option("bootstrap"),
        seed: call.option("seed"),
    };
    Ok(frailty::fit(&event_log(call), call.features()?, &options, call.job)?)
}

fn beta(call: &Call) -> Result<Output> {
    let terms = fit(call)?.report.terms;
    Ok(Output::list(terms[2..terms.len() - 1].iter().map(|term| term.estimate).collect::<Vec<_>>()))
}

fn score(call: &Call) -> Result<Output> {
    let (model, horizon) = (call.model::<FrailtyModel>()?, call.optional_numbers("horizon"));
    let s = score::score(&model, &event_log(call), call.features()?, horizon, call.option("level"))?;
    Ok(record![s.frailty, s.observed, s.expected, s.forecast, s.lower, s.upper, s.shrunk_frailty])
}

fn curve(call: &Call) -> Result<Output> {
    let (time, level) = (call.numbers("time"), call.option("level"));
    let c = mean_cumulative::estimate(&event_log(call), time, call.failed(), level, call.job)?;
    Ok(table![c.time, c.at_risk, c.mean, c.std_error, c.lower, c.upper])
}

fn trend(call: &Call) -> Result<Output> {
    let (statistic, p_value) = trend::laplace(&event_log(call), call.job)?;
    Ok(record![statistic, p_value])
}
