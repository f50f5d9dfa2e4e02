//! Tables from files, folders and globs.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::catalog::{DynamicFileCatalog, TableProvider, UrlTableFactory};
use datafusion::common::{TableReference, plan_datafusion_err, plan_err};
use datafusion::datasource::file_format::FileFormat;
use datafusion::datasource::file_format::{
    arrow::ArrowFormat, csv::CsvFormat, json::JsonFormat, parquet::ParquetFormat,
};
use datafusion::datasource::listing::{ListingOptions, ListingTable, ListingTableConfig, ListingTableUrl};
use datafusion::error::{DataFusionError, Result as EngineResult};
use datafusion::execution::SessionState;
use datafusion::prelude::SessionContext;
use url::Url;

use crate::cli::SessionArgs;
use crate::error::{Error, Result};

const EXTENSIONS: [&str; 7] = ["parquet", "csv", "tsv", "json", "jsonl", "ndjson", "arrow"];

/// Registers `--data` and `--table`, and lets a query name a file as its table.
pub async fn register(context: &SessionContext, args: &SessionArgs) -> Result<()> {
    let mut tables = BTreeMap::new();
    for folder in &args.data {
        for (name, path) in tables_in(folder).map_err(|error| error.at(folder.display()))? {
            if let Some(other) = tables.insert(name.clone(), path.clone()) {
                return Err(Error::new(format!(
                    "both {other} and {path} would be table {name}; name them with --table"
                )));
            }
        }
    }
    let mut named = BTreeSet::new();
    for (name, path) in &args.tables {
        if !named.insert(name.to_lowercase()) {
            return Err(Error::new(format!("--table {name} is given twice")));
        }
        tables.insert(name.to_lowercase(), path.clone());
    }
    let state = context.state();
    for (name, path) in tables {
        let table = open(&state, &path)
            .await
            .map_err(|error| Error::from(error).at(format_args!("table {name} ({path})")))?;
        context.register_table(TableReference::bare(name), table)?;
    }
    let weak = context.state_weak_ref();
    let files = Files(Box::new(move || Some(weak.upgrade()?.read().clone())));
    context.register_catalog_list(Arc::new(DynamicFileCatalog::new(
        Arc::clone(state.catalog_list()),
        Arc::new(files),
    )));
    Ok(())
}

/// Opens the path in `FROM 'models.parquet'`.
struct Files(Box<dyn Fn() -> Option<SessionState> + Send + Sync>);

impl std::fmt::Debug for Files {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("Files")
    }
}

#[async_trait]
impl UrlTableFactory for Files {
    async fn try_new(&self, name: &str) -> EngineResult<Option<Arc<dyn TableProvider>>> {
        let is_path = name.contains('/') || extension(Path::new(name)).is_some();
        let Some(state) = is_path.then(&self.0).flatten() else { return Ok(None) };
        open(&state, name)
            .await
            .map(Some)
            .map_err(|error| plan_datafusion_err!("{name}: {}", crate::error::explain(&error)))
    }
}

fn is_hidden(path: &Path) -> bool {
    path.file_name().is_some_and(|name| name.to_string_lossy().starts_with(['.', '_']))
}

/// The extension as the file spells it, if it is that of a table.
fn extension(path: &Path) -> Option<&str> {
    path.extension()?.to_str().filter(|found| EXTENSIONS.contains(&found.to_lowercase().as_str()))
}

fn files_under(path: &Path, files: &mut Vec<PathBuf>) -> std::io::Result<()> {
    if !path.is_dir() {
        files.extend(extension(path).filter(|_| !is_hidden(path)).map(|_| path.to_owned()));
        return Ok(());
    }
    std::fs::read_dir(path)?.try_for_each(|entry| files_under(&entry?.path(), files))
}

fn tables_in(folder: &Path) -> Result<Vec<(String, String)>> {
    let mut tables = Vec::new();
    for entry in std::fs::read_dir(folder)? {
        let (path, mut files) = (entry?.path(), Vec::new());
        if !is_hidden(&path) {
            files_under(&path, &mut files)?;
        }
        let stem = if path.is_dir() { path.file_name() } else { path.file_stem() };
        if let Some(stem) = stem.filter(|_| !files.is_empty()) {
            let name = stem.to_string_lossy().to_lowercase().replace(|c: char| !c.is_alphanumeric(), "_");
            tables.push((name, path.to_string_lossy().into_owned()));
        }
    }
    Ok(tables)
}

/// Where a table's files are, and which there are now.
fn locate(location: &str) -> EngineResult<(ListingTableUrl, Vec<PathBuf>)> {
    let (path, mut files) = (Path::new(location), Vec::new());
    if location.contains("://") {
        return plan_err!("only local files can be read");
    }
    if !path.exists() && location.contains(['*', '?', '[']) {
        let matches = glob::glob(location).map_err(|error| DataFusionError::External(error.into()))?;
        files.extend(matches.flatten().filter(|path| path.is_file() && extension(path).is_some()));
        let files = files.iter().map(std::path::absolute).collect::<Result<_, _>>()?;
        return Ok((ListingTableUrl::parse(location)?, files));
    }
    let path = path.canonicalize().map_err(|error| plan_datafusion_err!("{error}"))?;
    let url = if path.is_dir() {
        files_under(&path, &mut files)?;
        Url::from_directory_path(&path)
    } else {
        files.push(path.clone());
        Url::from_file_path(&path)
    };
    Ok((
        ListingTableUrl::try_new(url.map_err(|()| plan_datafusion_err!("the path cannot be read"))?, None)?,
        files,
    ))
}

async fn open(state: &SessionState, location: &str) -> EngineResult<Arc<dyn TableProvider>> {
    let (url, files) = locate(location)?;
    let mut extensions: BTreeSet<&str> = files.iter().filter_map(|file| extension(file)).collect();
    // Writers leave JSON manifests beside their Parquet files.
    if extensions.contains("parquet") {
        extensions.remove("json");
    }
    let extension = match extensions.into_iter().collect::<Vec<_>>()[..] {
        [only] => only,
        [] => return plan_err!("there is no file that ends in .{}", EXTENSIONS.join(", .")),
        ref several => {
            return plan_err!("it mixes .{} files; choose one kind with a glob", several.join(" and ."));
        }
    };
    let csv = || CsvFormat::default().with_has_header(true).with_newlines_in_values(true);
    let format: Arc<dyn FileFormat> = match extension.to_lowercase().as_str() {
        "parquet" => Arc::new(ParquetFormat::new().with_options(state.default_table_options().parquet)),
        "csv" => Arc::new(csv()),
        "tsv" => Arc::new(csv().with_delimiter(b'\t')),
        "arrow" => Arc::new(ArrowFormat),
        _ => Arc::new(JsonFormat::default()),
    };
    let options = ListingOptions::new(format).with_file_extension(format!(".{extension}"));
    let schema = options.infer_schema(state, &url).await?;
    let partitions = partition_columns(state, &options, &url, &files).await?;
    // A writer may keep a partition's column in the files too.
    let fields =
        schema.fields().iter().filter(|field| partitions.iter().all(|(name, _)| name != field.name()));
    // As views, long texts such as models are not copied for each row of a join.
    let fields = fields.map(|field| match field.data_type() {
        DataType::Utf8 if extension != "arrow" => {
            Arc::new(field.as_ref().clone().with_data_type(DataType::Utf8View))
        }
        _ => Arc::clone(field),
    });
    let schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
    let config = ListingTableConfig::new(url)
        .with_listing_options(options.with_table_partition_cols(partitions))
        .with_schema(schema);
    Ok(Arc::new(ListingTable::try_new(config)?))
}

/// The `key=value` folders. A key whose values are all plain whole numbers is an integer.
async fn partition_columns(
    state: &SessionState,
    options: &ListingOptions,
    url: &ListingTableUrl,
    files: &[PathBuf],
) -> EngineResult<Vec<(String, DataType)>> {
    let column = |key: String| {
        let folders = files
            .iter()
            .filter_map(|file| file.parent())
            .flat_map(Path::iter)
            .filter_map(|folder| folder.to_str());
        let mut values = folders.filter_map(|folder| folder.strip_prefix(&key)?.strip_prefix('='));
        let is_integer = values.all(|value| value.parse::<i64>().is_ok_and(|n| n.to_string() == value));
        (key, if is_integer { DataType::Int64 } else { DataType::Utf8View })
    };
    let keys = if url.is_collection() { options.infer_partitions(state, url).await? } else { Vec::new() };
    Ok(keys.into_iter().map(column).collect())
}
