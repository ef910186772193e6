//! Why a connection has failed. It is held back while the application reads what came before it.

use crate::error::{Error, Result};

#[derive(Default)]
pub struct Failure(Option<Error>);

impl Failure {
    pub fn cause(&self) -> Option<&Error> {
        self.0.as_ref()
    }

    pub fn is_set(&self) -> bool {
        self.0.is_some()
    }

    /// The first cause stays.
    #[cold]
    pub fn set(&mut self, error: Error) {
        self.0.get_or_insert(error);
    }

    /// Keeps the error of `result`, or gives its value.
    pub fn note<T>(&mut self, result: Result<T>) -> Option<T> {
        result.map_err(|error| self.set(error)).ok()
    }
}
