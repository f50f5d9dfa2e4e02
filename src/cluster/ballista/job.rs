//! A plan's run on the cluster, as its client sees it: submitted, awaited, fetched and cleaned up.

use std::fmt::{self, Display};
use std::sync::Arc;
use std::time::Duration;

use ballista_core::client::BallistaClient;
use ballista_core::config::BALLISTA_JOB_NAME;
use ballista_core::extension::SessionConfigHelperExt;
use ballista_core::serde::protobuf::execute_query_params::Query;
use ballista_core::serde::protobuf::job_status::Status;
use ballista_core::serde::protobuf::operator_metric::Metric;
use ballista_core::serde::protobuf::scheduler_grpc_client::SchedulerGrpcClient;
use ballista_core::serde::protobuf::{
    CancelJobParams, CleanJobDataParams, ExecuteQueryParams, GetJobMetricsParams, GetJobStatusParams,
    KeyValuePair, PartitionLocation, RemoveSessionParams, execute_query_result,
};
use datafusion::arrow::array::RecordBatch;
use datafusion::common::{exec_datafusion_err, exec_err};
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::EquivalenceProperties;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricBuilder, MetricsSet};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{Partitioning, PlanProperties, displayable};
use fleetlife_udfs::Monitor;
use fleetlife_udfs::internal::Hosted;
use futures::{StreamExt, TryStreamExt, stream};
use tokio::sync::RwLock;
use tonic::transport::{Channel, Endpoint};

use super::codec::Codec;
use super::node::{Plan, Step};
use super::scheduler::{THREADS_HEADER, VERSION_HEADER};
use super::task::{self, WARNING, WRITTEN_BYTES};
use super::{MESSAGE_BYTES, VERSION, pack, shipping, stage};
use crate::cluster::Address;

const PATIENCE: Duration = Duration::from_secs(10);

/// A scheduler that has just answered.
#[derive(Debug, Clone)]
pub struct Scheduler {
    address: Address,
    client: SchedulerGrpcClient<Channel>,
    threads: usize,
}

/// The innermost cause, which is the one that says what happened.
fn root_cause(error: &(dyn std::error::Error + 'static)) -> String {
    match (error.source(), error.downcast_ref::<tonic::Status>()) {
        (Some(cause), _) => root_cause(cause),
        (None, Some(status)) => status.message().to_owned(),
        (None, None) => error.to_string(),
    }
}

fn unreachable(address: &Address, cause: impl Display) -> DataFusionError {
    exec_datafusion_err!("cannot reach the cluster at {address}: {cause}")
}

impl Scheduler {
    pub async fn connect(address: &Address) -> Result<Self> {
        let greet = async {
            let endpoint =
                Endpoint::from_shared(format!("http://{address}")).map_err(|error| root_cause(&error))?;
            let endpoint = endpoint.http2_keep_alive_interval(PATIENCE).keep_alive_timeout(6 * PATIENCE);
            let channel = endpoint.connect().await.map_err(|error| root_cause(&error))?;
            let mut client = SchedulerGrpcClient::new(channel)
                .max_decoding_message_size(MESSAGE_BYTES)
                .max_encoding_message_size(MESSAGE_BYTES);
            // The cheapest call. Only its headers matter.
            let answer = client.remove_session(RemoveSessionParams::default()).await;
            let answer =
                answer.map_err(|error| format!("it is no fleetlife scheduler ({})", root_cause(&error)))?;
            let header = |name: &str| answer.metadata().get(name)?.to_str().ok();
            match (header(VERSION_HEADER), header(THREADS_HEADER).and_then(|threads| threads.parse().ok())) {
                (Some(VERSION), Some(threads)) => Ok(Self { address: address.clone(), client, threads }),
                (Some(other), _) => Err(format!("it runs fleetlife {other}, and this is {VERSION}")),
                (None, _) => Err("it is no fleetlife scheduler".to_owned()),
            }
        };
        let answer = tokio::time::timeout(PATIENCE, greet).await;
        answer
            .unwrap_or_else(|_| Err("it does not answer".to_owned()))
            .map_err(|cause| unreachable(address, cause))
    }

    /// Of all its executors together.
    pub fn threads(&self) -> Result<usize> {
        match self.threads {
            0 => exec_err!(
                "the cluster at {0} has no executor; start one with `fleetlife cluster executor --scheduler {0}`",
                self.address
            ),
            threads => Ok(threads),
        }
    }

    fn lost(&self, status: &tonic::Status) -> DataFusionError {
        unreachable(&self.address, root_cause(status))
    }
}

/// The step that stands for the whole distributed plan.
#[derive(Clone)]
pub struct Job {
    scheduler: Scheduler,
    plan: Plan,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl fmt::Debug for Job {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}: scheduler={}", Self::NAME, self.scheduler.address)?;
        let plan = displayable(self.plan.as_ref()).indent(false).to_string();
        plan.lines().try_for_each(|line| write!(formatter, "\n    {line}"))
    }
}

impl Step for Job {
    const NAME: &str = "ClusterExec";

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    fn execute(&self, _: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let batches = stream::once(self.clone().run(context)).try_flatten();
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.plan.schema(), batches)))
    }
}

impl Job {
    pub fn new(scheduler: Scheduler, mut plan: Plan) -> Self {
        // The client joins the partitions anyway.
        if plan.is::<CoalescePartitionsExec>() && plan.fetch().is_none() {
            plan = Arc::clone(plan.children()[0]);
        }
        let properties = Arc::new(PlanProperties::new(
            EquivalenceProperties::new(plan.schema()),
            Partitioning::UnknownPartitioning(1),
            EmissionType::Final,
            Boundedness::Bounded,
        ));
        Self { scheduler, plan, properties, metrics: ExecutionPlanMetricsSet::new() }
    }

    async fn run(self, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let monitor = Monitor::of(context.session_config().options()).unwrap_or_default();
        let mut submitted = self.submit(&context, &monitor).await?;
        let mut files = submitted.finish().await?;
        self.take_report(&submitted.id, &monitor).await?;
        files.sort_by_key(|file| file.partition_id.as_ref().map(|id| id.partition_id));
        let schema = self.plan.schema();
        let batches = stream::iter(files).then(fetch).flatten().map(move |batch| {
            // The result stays on the executors for as long as it is read.
            let _ = &submitted;
            pack::unpack(&batch?, &schema)
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.plan.schema(), batches)))
    }

    async fn submit(&self, context: &Arc<TaskContext>, monitor: &Monitor) -> Result<Submitted> {
        let plan = shipping::with_rows(Arc::clone(&self.plan), context, &mut 0).await?;
        let plan = Codec::default().encode(stage::cut(&plan)?)?;
        let mut settings = context.session_config().to_key_value_pairs();
        let partitions = context.session_config().target_partitions().max(self.scheduler.threads).max(2);
        let mut set =
            |key: &str, value: String| settings.push(KeyValuePair { key: key.into(), value: Some(value) });
        set("datafusion.execution.target_partitions", partitions.to_string());
        set("datafusion.optimizer.enable_round_robin_repartition", false.to_string());
        set("datafusion.optimizer.enable_dynamic_filter_pushdown", false.to_string());
        set(BALLISTA_JOB_NAME, monitor.id().to_string());
        let session_id = uuid::Uuid::new_v4().to_string();
        let mut request = tonic::Request::new(ExecuteQueryParams {
            query: Some(Query::PhysicalPlan(plan)),
            operation_id: session_id.clone(),
            session_id,
            settings,
        });
        ballista_core::version::insert_version_header(request.metadata_mut());
        let answer = self.scheduler.client.clone().execute_query(request).await;
        match answer.map_err(|status| self.scheduler.lost(&status))?.into_inner().result {
            Some(execute_query_result::Result::Success(job)) => {
                Ok(Submitted { scheduler: self.scheduler.clone(), id: job.job_id, is_running: true })
            }
            failure => exec_err!("the cluster cannot run this query: {failure:?}"),
        }
    }

    /// Passes the tasks' warnings on, and counts what they shuffled.
    async fn take_report(&self, job: &str, monitor: &Monitor) -> Result<()> {
        let request = GetJobMetricsParams { job_id: job.to_owned() };
        let answer = self.scheduler.client.clone().get_job_metrics(request).await;
        let stages = answer.map_err(|status| self.scheduler.lost(&status))?.into_inner().stages;
        let count = |name: &'static str, value: usize| {
            MetricBuilder::new(&self.metrics).global_counter(name).add(value)
        };
        count("stages", stages.len());
        count("shuffled_bytes", 0);
        for (at, stage) in stages.iter().enumerate() {
            for metric in stage.operators.iter().flat_map(|operator| &operator.metrics) {
                let Some(Metric::Count(counter)) = &metric.metric else { continue };
                if let Some(warning) = counter.name.strip_prefix(WARNING) {
                    monitor.warn_times(warning.to_owned(), counter.value as usize);
                } else if counter.name == WRITTEN_BYTES {
                    count(
                        if at + 1 == stages.len() { "result_bytes" } else { "shuffled_bytes" },
                        counter.value as usize,
                    );
                }
            }
        }
        Ok(())
    }
}

/// Each clean-up holds it shared.
static CLEANING: RwLock<()> = RwLock::const_new(());

/// Lets the scheduler hear of the last jobs before the process ends.
pub async fn finish() {
    drop(tokio::time::timeout(Duration::from_secs(2), CLEANING.write()).await);
}

/// A job that the scheduler has. Dropping it stops the job, or frees its result.
struct Submitted {
    scheduler: Scheduler,
    id: String,
    is_running: bool,
}

impl Submitted {
    async fn finish(&mut self) -> Result<Vec<PartitionLocation>> {
        let started = std::time::Instant::now();
        loop {
            let answer =
                self.scheduler.client.get_job_status(GetJobStatusParams { job_id: self.id.clone() }).await;
            let status = answer.map_err(|status| self.scheduler.lost(&status))?.into_inner().status;
            match status.and_then(|status| status.status) {
                Some(Status::Successful(job)) => {
                    self.is_running = false;
                    return Ok(job.partition_location);
                }
                Some(Status::Failed(job)) => {
                    self.is_running = false;
                    let other =
                        || exec_datafusion_err!("the cluster could not finish the query: {}", job.error);
                    return Err(task::recover(&job.error).unwrap_or_else(other));
                }
                None if started.elapsed() > 6 * PATIENCE => {
                    return exec_err!("the scheduler has lost the query");
                }
                _ => {}
            }
            let pause = (started.elapsed() / 20).clamp(Duration::from_millis(3), Duration::from_millis(200));
            tokio::time::sleep(pause).await;
        }
    }
}

impl Drop for Submitted {
    fn drop(&mut self) {
        let (mut client, job_id, is_running) =
            (self.scheduler.client.clone(), self.id.clone(), self.is_running);
        let (Ok(runtime), busy) = (tokio::runtime::Handle::try_current(), CLEANING.try_read()) else {
            return;
        };
        runtime.spawn(async move {
            let _busy = busy;
            if is_running {
                client.cancel_job(CancelJobParams { job_id }).await.ok();
            } else {
                client.clean_job_data(CleanJobDataParams { job_id, remove_stage_ids: Vec::new() }).await.ok();
            }
        });
    }
}

/// One file of a result. It counts the rows, so that a result that was cut short cannot look whole.
async fn fetch(file: PartitionLocation) -> stream::BoxStream<'static, Result<RecordBatch>> {
    let (layout, executor) = (file.layout(), file.executor_meta.unwrap_or_default());
    let place = format!("{}:{}", executor.host, executor.port);
    let lost = move |cause: &dyn Display| {
        exec_datafusion_err!(
            "the result was lost with the executor at {place}; run the query again ({cause})"
        )
    };
    let open = async {
        let (host, port) = (&executor.host, executor.port as u16);
        let mut client =
            BallistaClient::try_new(host, port, MESSAGE_BYTES, false, None, 1, 300, 0, 0).await?;
        let partition = file.partition_id.unwrap_or_default().into();
        client.fetch_partition(&executor.id, &partition, file.file_id, layout, false).await
    };
    let mut batches = match open.await {
        Ok(batches) => batches,
        Err(error) => return stream::iter([Err(lost(&root_cause(&error)))]).boxed(),
    };
    let mut missing = file.partition_stats.map_or(0, |stats| stats.num_rows);
    stream::poll_fn(move |task| {
        batches.poll_next_unpin(task).map(|next| match next {
            Some(Ok(batch)) => {
                missing -= batch.num_rows() as i64;
                Some(Ok(batch))
            }
            Some(Err(error)) => Some(Err(lost(&root_cause(&error)))),
            None => (std::mem::take(&mut missing) > 0).then(|| Err(lost(&"rows are missing"))),
        })
    })
    .boxed()
}
