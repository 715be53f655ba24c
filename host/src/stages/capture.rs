//! `capture`: records what passes, and what comes of it, for `stagehost replay`.

use std::{path::PathBuf, sync::Arc};

use schemars::JsonSchema;
use serde::Deserialize;

use super::{Build, Built, Site, built};
use crate::observe::recording::{Recorder, Source};
use crate::pipeline::{Context, Reel, Take, Verdict};
use crate::settings::{ShortOr, Size};

pub(crate) type Settings = ShortOr<PathBuf, Capture>;

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Capture {
    /// The recording, which is appended to.
    file: PathBuf,
    /// The size at which recording stops. The default is "256MiB".
    max_size: Option<Size>,
    /// The share of messages to record, picked at random. The default is 1, for all.
    sample: Option<Share>,
}

const MAX_SIZE: Size = Size::mib(256);

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(try_from = "f64")]
struct Share(f64);

impl TryFrom<f64> for Share {
    type Error = &'static str;

    fn try_from(share: f64) -> Result<Self, Self::Error> {
        let wrong = "expected a share above 0 and up to 1, such as 0.1 for one message in ten";
        if share > 0.0 && share <= 1.0 { Ok(Self(share)) } else { Err(wrong) }
    }
}

impl Build for Settings {
    fn build(&self, site: &mut dyn Site) -> Built {
        let (file, max, sample) = match self {
            Self::Short(file) => (file, None, None),
            Self::Long(Capture { file, max_size, sample }) => (file, *max_size, *sample),
        };
        if file.as_os_str().is_empty() || max == Some(Size(0)) {
            return Err("it needs a `file`, and a `max-size` above 0".into());
        }
        let path = site.folder().join(file);
        let unfit = |error| format!("cannot record to {}: {error}", path.display());
        let Some(recorder) = site.recorder(&path).map_err(unfit)? else { return Ok(None) };
        let source = Arc::new(Source {
            pipeline: site.env().pipeline.clone(),
            capture: site.stage().into(),
            node_key: site.key().public().to_string(),
        });
        let spool = Arc::new(Spool { recorder, source, max: max.unwrap_or(MAX_SIZE) });
        built(move |cx: &mut Context<'_>| {
            let is_picked = sample.is_none_or(|Share(share)| fastrand::f64() < share);
            if is_picked && !spool.recorder.is_full(spool.max) {
                cx.capture(spool.clone());
            }
            Verdict::Continue
        })
    }
}

struct Spool {
    recorder: Arc<Recorder>,
    source: Arc<Source>,
    max: Size,
}

impl Reel for Spool {
    fn put(&self, take: Take) {
        self.recorder.put(&self.source, self.max, take);
    }
}
