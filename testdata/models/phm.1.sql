-- Fitted on the training lives of the reference case, whose scores it must give on the others.
SELECT max(abs(score / weibull_ph - 1)) < 1e-4 AND count(score) = count(*) AS ok
FROM (
  SELECT life, time, phm_hazard($model, features(x1, x2, x3, constant)) OVER (PARTITION BY life ORDER BY time) AS score
  FROM 'testdata/cases/lshm/mixed.parquet'
) JOIN 'testdata/cases/lshm/mixed_scores.parquet' USING (life, time);
