//! Warning thresholds on any score.

use fleetlife_models::warning::{self, Costs};

use crate::adapter::{Call, Output, record, table};
use crate::declare::{Body, Function, Kind, Opt, Param, Section, Type, int, num};
use crate::fault::Result;

pub const SETUP: &str = "\
CREATE OR REPLACE VIEW scored AS
SELECT life, time, failed, true_latent + true_transient AS hazard FROM simulate('lshm', lives => 200);";

pub fn section() -> Section {
    let on_score = |name, body: Body| {
        Function::aggregate(name, body)
            .history(Kind::Order)
            .steps()
            .param(Param::new("score", Kind::Score).keeping_null())
    };
    let lead = || {
        Opt::integer("lead", 0..=1_000_000_000, "How many steps before a failure its warning should come.")
    };
    let with_costs = |function: Function| {
        function
            .option(lead().required())
            .option(
                Opt::number("late_cost", 0.0.., "The cost of each step by which a warning is late.")
                    .default(1),
            )
            .option(
                Opt::number("early_cost", 0.0.., "The cost of each step by which a warning is early.")
                    .default(1),
            )
    };
    let functions = vec![
        with_costs(on_score("warning_fit", |call| Ok(warning::fit(&call.history(), call.numbers("score"), costs(call))?.into())))
            .about(
                "Finds the threshold of least cost over the failed lives. A life is warned at the first step whose score reaches it; \
                 a NULL score warns of nothing. Its terms are `threshold` (infinite for never) and the training total `cost`. \
                 Any threshold above `threshold_lower`, up to `threshold_upper`, costs the same; `model_param` gives both.",
            )
            .returns(Type::Model("warning"))
            .example("SELECT model_param(warning_fit(life, time, failed, hazard, lead => 5, late_cost => 3), 'threshold') AS threshold\nFROM scored;"),
        with_costs(on_score("warning_cost", cost).arg("threshold", Kind::Score))
            .about(
                "What a threshold costs over the failed lives that have at least `lead` steps. \
                 `missed` counts those warned with fewer than `lead` steps to go, or not before they failed.",
            )
            .returns(Type::record([num("total"), num("mean"), int("lives"), int("missed")]))
            .example("SELECT * FROM expand((SELECT warning_cost(life, time, failed, hazard, 0.03, lead => 5) FROM scored));"),
        on_score("warning_tradeoff", tradeoff)
            .about(
                "For each threshold at which the outcome changes: the share of the failed lives' steps that warnings give up, \
                 and the share of failures that are missed. A row holds for all thresholds above the previous row's, up to its own.",
            )
            .option(lead().default(0))
            .returns(Type::table(["threshold", "lost_time", "unexpected_failures"].map(num)))
            .example("SELECT * FROM expand((SELECT warning_tradeoff(life, time, failed, hazard) FROM scored))\nWHERE unexpected_failures <= 0.2 ORDER BY lost_time LIMIT 1;"),
    ];
    Section { title: "Warnings", setup: SETUP, functions }
}

fn costs(call: &Call) -> Costs {
    Costs { lead: call.option("lead"), late: call.option("late_cost"), early: call.option("early_cost") }
}

fn cost(call: &Call) -> Result<Output> {
    let outcome =
        warning::cost(&call.history(), call.numbers("score"), call.numbers("threshold"), costs(call))?;
    Ok(record![outcome.total, outcome.total / outcome.lives as f64, outcome.lives, outcome.missed])
}

fn tradeoff(call: &Call) -> Result<Output> {
    let [threshold, lost_time, missed] =
        warning::tradeoff(&call.history(), call.numbers("score"), call.option("lead"))?;
    Ok(table![threshold, lost_time, missed])
}
