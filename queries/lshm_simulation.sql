-- Table 5 of Moghaddass and Rudin (2015): 100 fits of 800 simulated lives each, with no ridge.
--
--   fleetlife -f queries/lshm_simulation.sql

WITH fits AS (
  SELECT lshm_fit(life, time, failed, features(x), scale => 'none', l2_latent => 0, l2_transient => 0) AS model
  FROM simulate('lshm', lives => 80000)
  GROUP BY (life - 1) / 800
),
paper (term, truth, paper_mean, paper_sd) AS (
  VALUES ('latent.intercept', -7, -7.01, 0.09), ('transient.intercept', -14, -14.05, 0.66),
         ('latent.x', 0.5, 0.49, 0.19), ('transient.x', 5, 5.02, 0.23)
)
SELECT term, truth, paper_mean, paper_sd, count(estimate) AS fits,
       avg(estimate) AS mean, stddev(estimate) AS sd, avg(std_error) AS mean_std_error,
       avg(CAST(truth BETWEEN lower AND upper AS INT)) AS coverage
FROM expand((SELECT model_summary(model) FROM fits)) JOIN paper USING (term)
GROUP BY term, truth, paper_mean, paper_sd
ORDER BY term;
