//! The only module that names the YAML crate, which is archived upstream.

use serde::{Serialize, de::DeserializeOwned};

pub(crate) use serde_yaml::{Error, Value};

pub(crate) fn from_str<T: DeserializeOwned>(text: &str) -> Result<T, Error> {
    serde_yaml::from_str(text)
}

pub(crate) fn to_string<T: Serialize>(value: &T) -> Result<String, Error> {
    serde_yaml::to_string(value)
}
