//! Fault progression: change points, health states, stages, the Weibull LSTM, and event rules.

use fleetlife_models::features::Features;
use fleetlife_models::life::weibull::WeibullModel;
use fleetlife_models::lstm::{self, Lstm};
use fleetlife_models::model::Model;
use fleetlife_models::rules::{self, Rule};
use fleetlife_models::stage::simulate::{FLEET, Stops, simulate};
use fleetlife_models::stage::{self, Stages};
use fleetlife_models::states;

use crate::adapter::{Call, Output, blocking, record, table};
use crate::declare::{Function, Kind, Opt, Param, Section, Type, int, num};
use crate::fault::{Fault, Result};
use crate::sql::simulate::Simulation;

const SETUP: &str = "\
CREATE OR REPLACE TABLE damage AS
SELECT *, health_state(signal) OVER (PARTITION BY life ORDER BY time) AS state FROM simulate('stage');
CREATE OR REPLACE TABLE damage_models AS
SELECT stage_fit(life, time, failed, state) AS stages,
       lstm_fit(life, time, failed, features(signal), epochs => 1, ensemble => 1) AS network FROM damage;";

pub fn section() -> Section {
    let functions = [state_functions(), stage_functions(), lstm_functions(), vec![rule_function()]];
    let functions = functions.into_iter().flatten().collect();
    Section { title: "Fault progression", setup: SETUP, functions }
}

pub fn simulation() -> Simulation {
    let about = "Daily rows from the detection of damage, whose `signal` steps up through four stages. `warning` comes 3 to 13 days \
                 before the failure. Of every 132 lives, `outcome` is `'failed'` for 35, `'stopped'` for 67 and `'running'` for 30.";
    fleet("stage", about)
}

pub fn lstm_simulation() -> Simulation {
    fleet("lstm", "The same fleet as `'stage'`.")
}

fn fleet(kind: &'static str, about: &'static str) -> Simulation {
    Simulation::new(kind, FLEET, about, |settings, life, rng| {
        let stops = match settings.get("stops") {
            "random" => Stops::Random,
            "foresight" => Stops::Foresight,
            _ => Stops::Symptom,
        };
        simulate(life, stops, rng)
    })
    .option(Opt::choice(
        "stops",
        &["symptom", "random", "foresight"],
        "A unit is stopped in its last stage, at a random age, or shortly before it would fail.",
    ))
}

/// Handing a worker's tasks to another thread pays only if the work takes some milliseconds.
fn blocking_if<T>(is_long: bool, work: impl FnOnce() -> T) -> T {
    if is_long { blocking(work) } else { work() }
}

fn state_functions() -> Vec<Function> {
    let default = states::Options::default();
    let filter = |function: Function| {
        function
            .arg("signal", Kind::Number)
            .ordered()
            .option(
                Opt::number(
                    "expected_run",
                    2.0..=1e15,
                    "The rows from one change to the next, before any data.",
                )
                .default(default.expected_run),
            )
            .option(
                Opt::number("outlier", 0.0..1.0, "The chance that a row is a spike.")
                    .default(default.outlier),
            )
            .option(
                Opt::integer("keep", 4..=10_000, "The most run starts that are followed.")
                    .default(default.keep as f64),
            )
            .option(
                Opt::integer("warmup", 1..=i64::MAX, "No change is looked for in this many first rows.")
                    .default(default.warmup as f64),
            )
            .option(
                Opt::number("kappa0", 1e-9..=1e6, "The weight of a new run's prior mean, in rows.")
                    .default(default.kappa0),
            )
            .option(
                Opt::number("alpha0", 0.01..=100.0, "Half the weight of its prior variance, in rows.")
                    .default(default.alpha0),
            )
    };
    vec![
        filter(Function::window("changepoint", changepoint))
            .about("The `probability` that the signal's level or scatter changes at this row, and the likeliest `run_length` in rows since the last change.")
            .option(Opt::flag("causal", true, "If false, `probability` reads the whole life, later rows too."))
            .returns(Type::record([num("probability"), int("run_length")]))
            .example("SELECT * FROM expand((\n  SELECT time, changepoint(signal) OVER (PARTITION BY life ORDER BY time) FROM damage WHERE life = 1))\nORDER BY probability DESC LIMIT 5;"),
        filter(Function::window("health_state", health_state))
            .about("0, then one more after each lasting change in the signal.")
            .option(Opt::integer("min_length", 1..=10_000, "The fewest rows in a state.").default(5))
            .option(Opt::flag("causal", true, "If false, it reads the whole life, later rows too: for study, never as a forecast's input."))
            .option(Opt::share("threshold", "How sure a causal change must be.").default(0.9))
            .returns(Type::Integer)
            .example("SELECT time, true_stage, health_state(signal, causal => false) OVER (PARTITION BY life ORDER BY time) AS state\nFROM damage WHERE life = 1;"),
    ]
}

fn filter_options(call: &Call) -> states::Options {
    states::Options {
        expected_run: call.option("expected_run"),
        outlier: call.option("outlier"),
        keep: call.option("keep"),
        warmup: call.option("warmup"),
        kappa0: call.option("kappa0"),
        alpha0: call.option("alpha0"),
    }
}

fn changepoint(call: &Call) -> Result<Output> {
    let (signal, options) = (call.numbers("signal"), filter_options(call));
    blocking_if(call.rows > 10_000, || {
        let mut found = states::change_points(signal, &options, call.job)?;
        if !call.option::<bool>("causal") {
            found.probability = states::smoothed_changes(signal, &options, call.job)?;
        }
        Ok(record![found.probability, found.run_length])
    })
}

fn health_state(call: &Call) -> Result<Output> {
    let (signal, options, min_length) =
        (call.numbers("signal"), filter_options(call), call.option("min_length"));
    let states = blocking_if(call.rows > 10_000, || match call.option("causal") {
        true => states::causal_states(signal, min_length, call.option("threshold"), &options, call.job),
        false => states::retrospective_states(signal, min_length, &options, call.job),
    });
    Ok(states?.into())
}

fn stage_functions() -> Vec<Function> {
    let state = Param::new("state", Kind::Number).keeping_null();
    vec![
        Function::aggregate("stage_fit", fit_stages)
            .about(
                "Fits, for each state, a Weibull time from entering it to leaving it and another to failure. Its terms are \
                 `state0.leave.shape`, `state0.leave.scale`, `state0.failure.shape`, `state0.failure.scale`, `state0.onward` \
                 (the share of exits to another state), and so on. `model_param` also gives `last_state`, which stands for all later ones.",
            )
            .history(Kind::Age)
            .steps()
            .param(state)
            .option(Opt::integer("min_events", 2..=i64::MAX, "The fewest events that a Weibull is fitted to.").default(3))
            .option(Opt::flag("failed_only", false, "Leaves out the lives that did not fail."))
            .returns(Type::Model("stage"))
            .example("SELECT * FROM expand((SELECT model_summary(stage_fit(life, time, failed, state)) FROM damage));"),
        Function::window("rul_stage", remaining_by_stage)
            .about(
                "The remaining life of a unit, from its state and its time in it. `state` is at most the model's last, \
                 `state_age` is the time since entering that, and `to_next_state` is the mean time until it leaves or fails.",
            )
            .model()
            .arg("time", Kind::Age)
            .param(state)
            .steps()
            .option(Opt::choice("method", &["chained", "direct"], "Adds up this state and the later ones, or uses this state's time to failure."))
            .forecasts([int("state"), num("state_age"), num("to_next_state")], false)
            .example("SELECT * FROM expand((\n  SELECT time, rul_stage(stages, time, state) OVER (PARTITION BY life ORDER BY time)\n  FROM damage, damage_models WHERE life = 1));"),
        Function::window("stop_mismatch", stop_mismatch)
            .about(
                "Over one row for each stopped unit: how much later the failure curve reaches the unit's rank among the stops. It can be negative. \
                 The model is a Weibull without features, or a stage model, for which `age` and `state` are the `state_age` and `state` of `rul_stage`.",
            )
            .model()
            .arg("age", Kind::Age)
            .param(state.optional())
            .example(
                "SELECT life, stop_mismatch(stages, rul.state_age, rul.state) OVER () AS lost_days\n\
                 FROM (SELECT life, rul_stage(stages, time, state, only_last => true) OVER (PARTITION BY life ORDER BY time) AS rul\n      \
                 FROM damage, damage_models WHERE outcome = 'stopped'), damage_models\nWHERE rul IS NOT NULL;",
            ),
    ]
}

fn fit_stages(call: &Call) -> Result<Output> {
    let options =
        stage::Options { min_events: call.option("min_events"), failed_only: call.option("failed_only") };
    Ok(stage::fit(&call.history(), call.numbers("state"), &options, call.job)?.into())
}

fn remaining_by_stage(call: &Call) -> Result<Output> {
    let model = call.model::<Stages>()?;
    let positions = model.positions(call.numbers("time"), call.numbers("state"))?;
    let is_direct = call.option::<&str>("method") == "direct";
    blocking_if(call.rows > 1000 && call.wants_forecast(0), || {
        call.forecasts(|row| {
            let at = positions[row];
            let life = if is_direct { model.direct(at) } else { model.chained(at) };
            Some((life, [at.state as f64, at.age, model.to_next_state(at)]))
        })
    })
}

fn stop_mismatch(call: &Call) -> Result<Output> {
    let (ages, kind) = (call.numbers("age"), call.stored()?.kind.as_str());
    if kind == WeibullModel::KIND {
        let lives = call.model::<WeibullModel>()?.distributions(Features::none(1));
        let lives = lives.map_err(|_| {
            Fault::input("the Weibull model has features; fit one without them for each group of like units")
        })?;
        return Ok(stage::mismatch(lives[0].ok_or(Fault::Null)?, ages).into());
    }
    if kind != Stages::KIND {
        return Err(Fault::input(format!(
            "the model's kind is '{kind}', but it needs one from weibull_fit or stage_fit"
        )));
    }
    let (model, states) = (call.model::<Stages>()?, call.optional_numbers("state"));
    if states.is_none() && model.last_state() > 0 {
        call.job.warn("without a state argument, every unit counts as in state 0 and needs its whole age");
    }
    Ok(model.mismatch(ages, states.unwrap_or(&vec![0.0; call.rows]), call.job)?.into())
}

fn lstm_functions() -> Vec<Function> {
    let default = lstm::Options::default();
    vec![
        Function::aggregate("lstm_fit", fit_lstm)
            .about(
                "Trains an ensemble of LSTM networks that read a trailing window of a life and give a Weibull remaining life, in steps. \
                 Its terms are `window`, `stride`, `cap`, `hidden`, `ensemble`, `epochs`, `best_epoch`, `noise`, `validation_loss` and `sharpness`.",
            )
            .history(Kind::Order)
            .steps()
            .features()
            .option(Opt::integer("window", 1..=1_000_000_000, "The rows that a forecast reads. By default those of the median life, up to about twice `cap`."))
            .option(Opt::integer("stride", 1..=1_000_000, "The rows that are averaged into one step of the network. By default, enough for at most 24 steps."))
            .option(Opt::number("cap", 2.0.., "Remaining life beyond this many rows is censored there."))
            .option(Opt::integer("hidden", 1..=lstm::MAX_HIDDEN as i64, "The cells of each network.").default(default.hidden as f64))
            .option(Opt::number("epochs", 0.001..=10_000.0, "Passes over the rows. By default 12, but from 1200 batches (400 without validation) to 3000."))
            .option(Opt::integer("ensemble", 1..=100, "How many networks.").default(default.ensemble as f64))
            .option(Opt::integer("batch_size", 1..=4096, "The windows in one update.").default(default.batch_size as f64))
            .option(Opt::number("learning_rate", 1e-6..=0.5, "AdamW's first rate.").default(default.learning_rate))
            .option(Opt::number("weight_decay", 0.0..=2.0, "AdamW's decay.").default(default.weight_decay))
            .option(Opt::number("noise", 0.0..=10.0, "Noise on each input in training, as a multiple of its own scatter. By default 0.5, or 0.1 if that validates better."))
            .option(Opt::flag("validate", default.validate, "Each network leaves out a fifth of the lives, which choose the epoch and calibrate the intervals."))
            .option(Opt::seed())
            .returns(Type::Model("lstm"))
            .example("SELECT * FROM expand((\n  SELECT model_summary(lstm_fit(life, time, failed, features(signal), window => 7, cap => 60, epochs => 1)) FROM damage));"),
        Function::window("rul_lstm", remaining_by_lstm)
            .about(
                "The remaining life in steps, or the lesser of that and the model's `cap`. The window must hold the life from its first row. \
                 `mode`, `shape` and `scale` are those of the Weibull nearest to the ensemble's average.",
            )
            .model()
            .features()
            .steps()
            .forecasts([num("mode"), num("shape"), num("scale")], false)
            .example("SELECT * FROM expand((\n  SELECT time, rul_lstm(network, features(signal)) OVER (PARTITION BY life ORDER BY time)\n  FROM damage, damage_models WHERE life = 1));"),
    ]
}

fn fit_lstm(call: &Call) -> Result<Output> {
    let options = lstm::Options {
        window: call.option("window"),
        stride: call.option("stride"),
        cap: call.option("cap"),
        hidden: call.option("hidden"),
        epochs: call.option("epochs"),
        ensemble: call.option("ensemble"),
        batch_size: call.option("batch_size"),
        learning_rate: call.option("learning_rate"),
        weight_decay: call.option("weight_decay"),
        noise: call.option("noise"),
        validate: call.option("validate"),
        seed: call.option("seed"),
    };
    Ok(lstm::fit(&call.history(), call.features()?, &options, call.job)?.into())
}

fn remaining_by_lstm(call: &Call) -> Result<Output> {
    let model = call.model::<Lstm>()?;
    let (cap, first) = (model.cap(), if call.wants_forecast(0) { 0 } else { call.rows - 1 });
    if call
        .optional_numbers("horizon")
        .is_some_and(|horizons| horizons[first..].iter().any(|&horizon| horizon > cap))
    {
        call.job.warn(format!("a horizon is beyond the model's cap of {cap}, where the capped life ends, so its p_fail is 1 for any unit"));
    }
    blocking_if(call.rows - first > 100, || {
        let forecasts = model.forecast(call.features()?, first, call.job)?;
        call.forecasts(|row| {
            let life = forecasts.at(row);
            let nearest = life.nearest_weibull();
            Some((life, [nearest.remaining(0.0).mode().min(cap), nearest.shape, nearest.scale]))
        })
    })
}

fn rule_function() -> Function {
    let codes = |name| (name, Type::list(Type::Text));
    Function::aggregate("event_rules", event_rules)
        .about(
            "Which events announce which: when all codes of `antecedent` have occurred within the window, the last just now, all of `consequent` \
             follow within it. `count` is how often. The rules run from the highest `lift` to the lowest.",
        )
        .arg("unit", Kind::Id)
        .arg("time", Kind::Order)
        .arg("code", Kind::Label)
        .option(Opt::positive("within", "The window: an interval for dates and timestamps, a number for numbers.").span_of("time").required())
        .option(Opt::integer("max_size", 1..=10, "The most codes on each side.").default(2))
        .option(Opt::number("min_support", 0.0..=1.0, "The least share of event times at which a rule holds.").default(0.01))
        .option(Opt::number("min_confidence", 0.0..=1.0, "The least share of antecedents that the consequent follows.").default(0.5))
        .returns(Type::table([codes("antecedent"), codes("consequent"), num("support"), num("confidence"), num("lift"), int("count")]))
        .example(
            "SELECT * FROM expand((\n  SELECT event_rules(life, time, CASE WHEN failed THEN 'alarm' ELSE 'warning' END, within => 14)\n  \
             FROM damage WHERE warning OR failed));",
        )
}

fn event_rules(call: &Call) -> Result<Output> {
    let options = rules::Options {
        within: call.option("within"),
        max_size: call.option("max_size"),
        min_support: call.option("min_support"),
        min_confidence: call.option("min_confidence"),
    };
    let labels = call.labels("code")?;
    let (names, codes): (_, Vec<u32>) = (labels.names()?, labels.codes.iter().flatten().copied().collect());
    let rules = rules::mine(&call.lives, call.numbers("time"), &codes, &options, call.job)?;
    let side = |codes: fn(&Rule) -> &[u32]| {
        let all: Vec<String> =
            rules.iter().flat_map(codes).map(|&code| names[code as usize].clone()).collect();
        Output::Lists(rules.iter().map(|rule| codes(rule).len()).collect(), Box::new(all.into()))
    };
    let column = |value: fn(&Rule) -> f64| rules.iter().map(value).collect::<Vec<_>>();
    Ok(table![
        side(|rule| &rule.antecedent),
        side(|rule| &rule.consequent),
        column(|rule| rule.support),
        column(|rule| rule.confidence),
        column(|rule| rule.lift),
        rules.iter().map(|rule| rule.count as i64).collect::<Vec<_>>(),
    ])
}
