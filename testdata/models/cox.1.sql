-- Six lives solved by hand under Breslow's rule: r = (3 + sqrt(33)) / 2, and the hazard at time 1 is 1 / (3 r + 3).
SELECT abs(cox_risk($model, features(x => 1.5)) - (3 + sqrt(33)) / 2) < 1e-8
   AND abs(cox_survival($model, 1, features(x => 0), strata => 'north') - exp(-2 / (15 + 3 * sqrt(33)))) < 1e-8 AS ok;
