-- Tables 3 and 4 of Moghaddass and Rudin (2015), on NASA's C-MAPSS FD001 (Saxena, Goebel, Simon and
-- Eklund, 2008). The table fd001_blocks holds each engine's means of three cycles.
--
--   fleetlife -d cmapss -f queries/lshm_turbofan.sql

-- Every engine appears once for each fold. Fold k holds out the engines whose number is k modulo 5.
CREATE VIEW folds AS
SELECT fold, life % 5 <> fold AS trains, life, time, failed,
       features(setting1, setting2, s2, s3, s4, s6, s7, s8, s9, s11, s12, s13, s14, s15, s17, s20, s21) AS x
FROM fd001_blocks, range(5) AS f(fold);

CREATE TABLE models AS
SELECT fold, lshm_fit(life, time, failed, x) AS two_terms,
       lshm_fit(life, time, failed, x, terms => 'latent') AS latent_only,
       phm_fit(life, time, failed, x) AS comparator
FROM folds WHERE trains GROUP BY fold;

CREATE TABLE scores AS
SELECT fold, trains, life, time, failed,
       unnest(['hazard', 'latent alone', 'latent of two terms', 'comparator']) AS method, unnest(scores) AS score
FROM (
  SELECT fold, trains, life, time, failed,
         [lshm_hazard(two_terms, x) OVER w, lshm_latent(latent_only, x) OVER w,
          lshm_latent(two_terms, x) OVER w, phm_hazard(comparator, x) OVER w] AS scores
  FROM folds JOIN models USING (fold)
  WINDOW w AS (PARTITION BY fold, life ORDER BY time)
);

-- Table 3: a held-out engine's rank, `lead` steps before it fails, among the held-out engines that outlive it.
WITH held_out AS (SELECT *, max(time) OVER (PARTITION BY method, life) AS last FROM scores WHERE NOT trains),
ranked AS (
  SELECT e.method, e.fold, lead, e.life = peer.life AS is_own,
         rank_percentile(peer.score) OVER (PARTITION BY e.method, lead, e.life) AS rank
  FROM held_out e CROSS JOIN (VALUES (1), (10)) AS l(lead)
  JOIN held_out peer ON peer.method = e.method AND peer.fold = e.fold AND peer.time = e.time - lead
  WHERE e.failed AND (peer.last > e.last OR peer.life = e.life)
)
SELECT method, lead, avg(rank) AS rank
FROM (SELECT method, lead, avg(rank) AS rank FROM ranked WHERE is_own GROUP BY method, lead, fold)
GROUP BY method, lead ORDER BY method, lead;

-- Table 4: the cost over a fold's 20 held-out engines, at the threshold of its 80 training engines.
WITH thresholds AS (
  SELECT method, fold, late,
         model_param(warning_fit(life, time, failed, score, lead => 5, late_cost => late), 'threshold') AS threshold
  FROM scores, (VALUES (1), (5), (10)) AS c(late) WHERE trains GROUP BY method, fold, late
),
costs AS (
  SELECT method, late, warning_cost(life, time, failed, score, threshold, lead => 5, late_cost => late).total
  FROM scores JOIN thresholds USING (method, fold) WHERE NOT trains GROUP BY method, fold, late
)
SELECT method, late AS late_cost, avg(total) AS cost FROM costs GROUP BY method, late ORDER BY method, late;
