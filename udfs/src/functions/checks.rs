//! Checking a model against what happened.

use fleetlife_models::goodness::{self, Test};
use fleetlife_models::metrics;

use crate::adapter::{Call, Output, record};
use crate::declare::{Function, Kind, Opt, Param, Section, Type, int, num};
use crate::fault::Result;

pub fn section() -> Section {
    let test = || Type::record([num("statistic"), num("p_value"), int("n")]);
    let functions = vec![
        Function::aggregate("rul_metrics", rul_metrics)
            .about(
                "How well forecasts matched the remaining life. `forecast` is a `rul_*` struct, whose mean is used, or a number. \
                 `bias` is the mean of forecast minus actual. `mape` is in percent and leaves out actuals of 0. \
                 `phm08` is that challenge's summed score. `coverage` is the share of actuals within `lower..upper`.",
            )
            .arg("forecast", Kind::Forecast)
            .arg("actual", Kind::Number)
            .returns(Type::record([int("n"), num("rmse"), num("mae"), num("mape"), num("bias"), num("phm08"), num("coverage")]))
            .example(
                "WITH fitted AS (SELECT weibull_fit(duration, failed) AS model FROM simulate('weibull', lives => 500))\n\
                 SELECT * FROM expand((\n  SELECT rul_metrics(rul_weibull(model, 300), true_duration - 300)\n  \
                 FROM simulate('weibull', seed => 1), fitted WHERE true_duration > 300));",
            ),
        Function::aggregate("cox_snell", cox_snell)
            .about(
                "The Cox-Snell residual of one life, so use it with `GROUP BY life`. \
                 If the hazard is right and no life is censored, the residuals are close to exponential with mean 1.",
            )
            .arg("time", Kind::Order)
            .arg("failed", Kind::Flag)
            .param(Param::new("hazard", Kind::Limit).keeping_null())
            .steps()
            .option(Opt::number("u", 0.0..=1.0, "The quantile of its last step at which a failure is placed; 1 gives the plain sum.").default(0.5))
            .example("SELECT life, cox_snell(time, failed, hazard) FROM scored GROUP BY life ORDER BY life LIMIT 5;"),
        Function::aggregate("ks_exponential", |call| Ok(test_result(goodness::ks_exponential(call.numbers("residual")))))
            .about("The two-sided Kolmogorov-Smirnov test against the exponential with mean 1. It is not valid with censored lives.")
            .arg("residual", Kind::Limit)
            .returns(test())
            .example("SELECT ks_exponential(residual) FROM (SELECT cox_snell(time, failed, hazard) AS residual FROM scored GROUP BY life);"),
        Function::aggregate("sign_test", |call| Ok(test_result(goodness::sign_test(call.numbers("a"), call.numbers("b")))))
            .about("The exact two-sided sign test. `statistic` counts the rows where `a` is above `b`, and `n` those where they differ.")
            .arg("a", Kind::Score)
            .arg("b", Kind::Score)
            .returns(test())
            .example("SELECT sign_test(hazard, 0.03) FROM scored WHERE failed;"),
    ];
    Section { title: "Checking a model", setup: super::warning::SETUP, functions }
}

fn test_result(test: Test) -> Output {
    record![test.statistic, test.p_value, test.n]
}

fn rul_metrics(call: &Call) -> Result<Output> {
    let m = metrics::measure(call.forecast("forecast"), call.numbers("actual"));
    Ok(record![call.rows, m.rmse, m.mae, m.mape, m.bias, m.phm08, m.coverage])
}

fn cox_snell(call: &Call) -> Result<Output> {
    Ok(goodness::cox_snell(call.numbers("hazard"), call.history().has_failed(0), call.option("u")).into())
}
