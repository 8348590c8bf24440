//! Which S3 service a store is in, and with whose keys it is reached.

use std::collections::BTreeMap;
use std::fmt;
use std::path::PathBuf;

use anyhow::{Context, Result};

use super::Access;
use crate::error::refuse;
use crate::model::{quote, text};
use crate::os;

const KEY_ID: &str = "AWS_ACCESS_KEY_ID";
const SECRET: &str = "AWS_SECRET_ACCESS_KEY";
const ENDPOINT: &str = "AWS_ENDPOINT_URL";
const REGION: &str = "AWS_REGION";
/// What a profile may have, and the variable that says the same.
const PROFILE_KEYS: [(&str, &str); 5] = [
    ("aws_access_key_id", KEY_ID),
    ("aws_secret_access_key", SECRET),
    ("aws_session_token", "AWS_SESSION_TOKEN"),
    ("region", REGION),
    ("endpoint_url", ENDPOINT),
];

type Variables = BTreeMap<String, String>;

/// What is left out comes from the profile, and then from the environment.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct S3Service {
    pub endpoint: Option<String>,
    pub region: Option<String>,
    pub profile: Option<String>,
}

/// The keys and values under any of these headings, from an INI file.
fn read_section(path: &std::path::Path, headings: &[&str]) -> Result<Variables> {
    let bytes = os::if_found(std::fs::read(path))
        .with_context(|| format!("cannot read {}", os::shown(path)))?;
    let (mut is_inside, mut found) = (false, Variables::new());
    for line in text::lines(&text::to_utf8(&bytes.unwrap_or_default())) {
        let line = String::from_utf8_lossy(line);
        if let Some((heading, _)) = line.trim().strip_prefix('[').and_then(|it| it.split_once(']'))
        {
            let heading = heading.split_whitespace().collect::<Vec<_>>().join(" ").replace('"', "");
            is_inside = headings.contains(&&*heading);
        } else if let Some((key, value)) = line.split_once('=').filter(|_| is_inside)
            && let Some((_, name)) =
                PROFILE_KEYS.iter().find(|it| it.0.eq_ignore_ascii_case(key.trim()))
            && let Some(value) = value.split_whitespace().next()
        {
            found.insert((*name).into(), value.trim_matches(['"', '\'']).into());
        }
    }
    Ok(found)
}

fn read_profile(name: &str, access: &Access) -> Result<Variables> {
    let mut profile = Variables::new();
    for (variable, file) in
        [("AWS_CONFIG_FILE", "config"), ("AWS_SHARED_CREDENTIALS_FILE", "credentials")]
    {
        let usual = || Some(access.home.as_ref()?.join(".aws").join(file));
        if let Some(path) = access.aws.get(variable).map(PathBuf::from).or_else(usual) {
            profile.extend(read_section(&path, &[name, &format!("profile {name}")])?);
        }
    }
    Ok(profile)
}

fn has_keys(variables: &Variables) -> bool {
    variables.contains_key(KEY_ID) && variables.contains_key(SECRET)
}

/// Several variables name the endpoint, the region and the token, and none may outlast its like.
fn overrule(variables: &mut Variables, with: Variables) {
    let words = [(ENDPOINT, "ENDPOINT"), (REGION, "REGION"), (KEY_ID, "TOKEN")];
    for (_, word) in words.iter().filter(|(name, _)| with.contains_key(*name)) {
        variables.retain(|name, _| !name.contains(word));
    }
    variables.extend(with);
}

impl S3Service {
    /// `None` unless it is `key=value&…` with our keys alone, since a prefix may hold a `?` too.
    pub(super) fn parse(query: &str) -> Option<Self> {
        let mut service = Self::default();
        for pair in query.split('&') {
            let (key, value) = pair.split_once('=')?;
            *match key {
                "endpoint" => &mut service.endpoint,
                "region" => &mut service.region,
                "profile" => &mut service.profile,
                _ => return None,
            } = Some(value.into());
        }
        Some(service)
    }

    pub fn check(&self) -> Result<()> {
        let is_plain = |text: &str, more: &str| {
            !text.is_empty()
                && text
                    .chars()
                    .all(|c| c.is_ascii_alphanumeric() || "-._".contains(c) || more.contains(c))
        };
        let is_url = |url: &str| {
            let rest = url.strip_prefix("https://").or(url.strip_prefix("http://"));
            rest.is_some_and(|rest| is_plain(rest, ":/[]") && !rest.starts_with([':', '/']))
        };
        if self.endpoint.as_deref().is_some_and(|url| !is_url(url)) {
            refuse!("the endpoint is no plain URL"; "write https://host or http://host:port, with no key in it");
        }
        let names = [(&self.region, ""), (&self.profile, "@+:/ ")];
        match names
            .into_iter()
            .find_map(|(name, more)| name.as_deref().filter(|it| !is_plain(it, more)))
        {
            Some(name) => {
                refuse!("`{}` is no region or profile", quote::one_line(name); "use letters, digits and dashes")
            }
            None => Ok(()),
        }
    }

    /// The `AWS_*` variables that reach it. They always have keys, without which the client would go
    /// and ask the network for an instance's own.
    pub(super) fn variables(&self, access: &Access) -> Result<Variables> {
        let mut variables = access.aws.clone();
        if let Some(name) = &self.profile {
            let profile = read_profile(name, access)?;
            if !has_keys(&profile) {
                refuse!("the S3 profile {name} has no keys";
                    "put aws_access_key_id and aws_secret_access_key under [{name}] in ~/.aws/credentials");
            }
            overrule(&mut variables, profile);
        } else if !has_keys(&variables) {
            let name = variables.get("AWS_PROFILE").map_or("default", String::as_str);
            let mut profile = read_profile(name, access)?;
            if !has_keys(&profile) {
                refuse!("there are no credentials for S3";
                    "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or give the store a --profile");
            }
            variables
                .retain(|name, _| ![KEY_ID, SECRET].contains(&&**name) && !name.contains("TOKEN"));
            overrule(&mut profile, variables);
            variables = profile;
        }
        let own = [(ENDPOINT, &self.endpoint), (REGION, &self.region)].into_iter();
        overrule(
            &mut variables,
            own.filter_map(|(name, it)| Some((name.into(), it.clone()?))).collect(),
        );
        Ok(variables)
    }
}

impl fmt::Display for S3Service {
    /// What follows a location: nothing, or a `?` and what [`Self::parse`] reads back.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let all =
            [("endpoint", &self.endpoint), ("region", &self.region), ("profile", &self.profile)];
        let given = all.into_iter().filter_map(|(key, value)| Some((key, value.as_ref()?)));
        given.enumerate().try_for_each(|(i, (key, value))| {
            write!(f, "{}{key}={value}", if i == 0 { '?' } else { '&' })
        })
    }
}
