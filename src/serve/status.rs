//! From the engine's errors to gRPC statuses.

use std::fmt::Display;

use datafusion::arrow::error::ArrowError;
use datafusion::error::DataFusionError;
use tonic::{Code, Status};

/// A message travels in a header, where clients allow 8 kB and one byte may take three.
const MAX_MESSAGE: usize = 2400;

pub type Result<T, E = Status> = std::result::Result<T, E>;

pub fn abridge(text: &str, most: usize) -> String {
    if text.len() <= most {
        text.to_owned()
    } else {
        format!("{}...", &text[..text.floor_char_boundary(most)])
    }
}

pub fn invalid(message: impl Display) -> Status {
    Status::invalid_argument(abridge(&message.to_string(), MAX_MESSAGE))
}

pub fn denied(message: impl Display) -> Status {
    Status::permission_denied(abridge(&message.to_string(), MAX_MESSAGE))
}

pub fn engine(error: impl Into<DataFusionError>) -> Status {
    use DataFusionError::{Internal, IoError, ObjectStore, ParquetError, ResourcesExhausted};
    let error = error.into();
    let code = match error.find_root() {
        ResourcesExhausted(_) => Code::ResourceExhausted,
        Internal(_) | IoError(_) | ObjectStore(_) | ParquetError(_) => Code::Internal,
        DataFusionError::ArrowError(error, _) if matches!(**error, ArrowError::IoError(..)) => Code::Internal,
        _ => Code::InvalidArgument,
    };
    Status::new(code, abridge(&crate::error::explain(&error), MAX_MESSAGE))
}

/// The planner calls some mistakes in SQL internal errors.
pub fn planning(error: DataFusionError) -> Status {
    match engine(error) {
        status if status.code() == Code::Internal => invalid(status.message()),
        status => status,
    }
}

/// Bounds the message of a status that quotes a client.
pub fn bounded(status: Status) -> Status {
    Status::new(status.code(), abridge(status.message(), MAX_MESSAGE + 3))
}
