//! A store in an S3-compatible bucket.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::aws::{AmazonS3, AmazonS3Builder};
use object_store::path::Path;
use object_store::{Error, GetOptions, ObjectStore, ObjectStoreExt, PutMode, RetryConfig};
use tokio::runtime::Runtime;

use super::{MOST_OBJECT_BYTES, Store};
use crate::error::refuse;
use crate::model::{Hash, quote};

const REQUESTS_AT_ONCE: usize = 8;

pub struct S3 {
    bucket: AmazonS3,
    prefix: String,
    runtime: Runtime,
}

/// The client's errors repeat their causes at length, and the first line says enough.
fn brief(error: Error) -> anyhow::Error {
    anyhow!("{:.400}", quote::one_line(&error.to_string()))
}

fn if_found<T>(result: Result<T, Error>) -> Result<Option<T>> {
    match result {
        Err(Error::NotFound { .. }) => Ok(None),
        other => other.map(Some).map_err(brief),
    }
}

impl S3 {
    pub fn connect(
        bucket: &str,
        prefix: &str,
        variables: &BTreeMap<String, String>,
    ) -> Result<Self> {
        // Without keys the client would go and ask the network for an instance's own.
        if !["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"]
            .iter()
            .all(|key| variables.contains_key(*key))
        {
            refuse!("there are no credentials for S3"; "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY");
        }
        let retry = RetryConfig {
            max_retries: 5,
            retry_timeout: Duration::from_secs(60),
            ..RetryConfig::default()
        };
        let mut builder = AmazonS3Builder::new().with_retry(retry);
        for (name, value) in variables {
            if let Ok(key) = name.to_ascii_lowercase().parse() {
                builder = builder.with_config(key, value);
            }
            // Whoever writes such an endpoint means it, and all that we store is checked by hash.
            if name.starts_with("AWS_ENDPOINT") && value.starts_with("http://") {
                builder = builder.with_allow_http(true);
            }
        }
        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build()?;
        Ok(Self {
            bucket: builder.with_bucket_name(bucket).build().map_err(brief)?,
            prefix: prefix.into(),
            runtime,
        })
    }

    fn path(&self, key: &str) -> Path {
        Path::from(format!("{}/{key}", self.prefix))
    }

    /// Runs several requests at once, and keeps the order of their answers.
    fn each<T, F: Future<Output = Result<T>>>(
        &self,
        requests: impl Iterator<Item = F>,
    ) -> Result<Vec<T>> {
        self.runtime.block_on(stream::iter(requests).buffered(REQUESTS_AT_ONCE).try_collect())
    }

    async fn size(&self, key: &str) -> Result<Option<u64>> {
        Ok(if_found(self.bucket.head(&self.path(key)).await)?.map(|meta| meta.size))
    }

    async fn fetch(&self, key: &str, range: Option<Range<u64>>) -> Result<Option<Vec<u8>>> {
        let options = GetOptions { range: range.clone().map(Into::into), ..GetOptions::default() };
        let object = match (if_found(self.bucket.get_opts(&self.path(key), options).await), range) {
            // S3 refuses a range that starts past the end.
            (Err(_), Some(range))
                if self.size(key).await?.is_some_and(|size| size <= range.start) =>
            {
                return Ok(Some(Vec::new()));
            }
            (object, _) => object?,
        };
        let Some(object) = object else { return Ok(None) };
        ensure!(
            object.range.end.saturating_sub(object.range.start) <= MOST_OBJECT_BYTES,
            "{key} is far too large"
        );
        Ok(Some(object.bytes().await.map_err(brief)?.into()))
    }
}

impl Store for S3 {
    fn get_range(&self, key: &str, range: Option<Range<u64>>) -> Result<Option<Vec<u8>>> {
        self.runtime.block_on(self.fetch(key, range))
    }

    fn put_all(&self, objects: &[(&str, &[u8])]) -> Result<()> {
        let put = async |&(key, bytes): &(&str, &[u8])| {
            self.bucket.put(&self.path(key), bytes.to_vec().into()).await.map_err(brief)
        };
        self.each(objects.iter().map(&put)).map(drop)
    }

    fn put_new(&self, key: &str, bytes: &[u8]) -> Result<bool> {
        let path = self.path(key);
        match self.runtime.block_on(self.bucket.put_opts(
            &path,
            bytes.to_vec().into(),
            PutMode::Create.into(),
        )) {
            Err(Error::AlreadyExists { .. } | Error::Precondition { .. }) => Ok(false),
            other => other.map(|_| true).map_err(brief),
        }
    }

    fn sizes(&self, keys: &[String]) -> Result<Vec<Option<u64>>> {
        self.each(keys.iter().map(|key| self.size(key)))
    }

    fn hashes(&self, keys: &[String]) -> Result<Vec<Option<Hash>>> {
        self.each(
            keys.iter().map(|key| async {
                Ok(self.fetch(key, None).await?.map(|bytes| Hash::of(&bytes)))
            }),
        )
    }

    fn hashes_in_place(&self) -> bool {
        false
    }

    fn list(&self, dir: &str) -> Result<Vec<String>> {
        let listed = self
            .runtime
            .block_on(self.bucket.list_with_delimiter(Some(&self.path(dir))))
            .map_err(brief)?;
        Ok(listed
            .objects
            .iter()
            .filter_map(|object| object.location.filename())
            .map(str::to_owned)
            .collect())
    }

    fn delete(&self, keys: &[String]) -> Result<()> {
        self.each(
            keys.iter().map(|key| async { if_found(self.bucket.delete(&self.path(key)).await) }),
        )
        .map(drop)
    }
}
