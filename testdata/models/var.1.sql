-- Fitted on the healthy rows of the reference case, whose residuals it must give.
SELECT max(abs(e.x1 - e1) + abs(e.x2 - e2)) < 1e-10 AND count(e.x1) = count(e1) AS ok
FROM (
  SELECT life, time, var_residuals($model, features(x1, x2)) OVER (PARTITION BY life ORDER BY time) AS e
  FROM 'testdata/cases/hmm/var.parquet'
) JOIN 'testdata/cases/hmm/var_expected.parquet' USING (life, time);
