-- Fitted on the reference case with equal gaps, whose scores it must give for life 101 at age 2.
SELECT abs(max(f.mean) - 3.1873459376657487) < 1e-3 AND abs(max(f.p_unhealthy) - 0.12242040697345292) < 1e-4 AS ok
FROM (
  SELECT rul_hmm($model, time, features(y1, y2), only_last => true) OVER (ORDER BY time) AS f
  FROM 'testdata/cases/hmm/equal.parquet' WHERE life = 101 AND time <= 2
);
