//! A replica, and what keeps its folder and its log in step: commit, merge and update.

mod amend;
mod auto_merge;
mod commit;
mod create;
mod due;
mod forecast;
mod handle;
mod merge;
mod only;
mod presets;
mod privacy;
mod queries;
mod recover;
mod report;
mod resolve;
mod restored;
mod settings;
mod survey;
mod untrack;
mod untracked_marks;
mod update;
mod waiting;

pub use commit::{MassDelete, commit, trial_commit};
pub use create::{InitOptions, InitReport, prepare_empty};
pub use due::{Absent, count_behind, presence};
pub use forecast::Forecast;
pub use handle::{OpenReplica, is_replica};
pub use merge::Texts;
pub use presets::{Preset, PresetReport};
pub use report::{CommitReport, MergeReport, TextMerge};
pub use restored::{load_restored, restored_under, save_restored};
pub use settings::Setting;
pub use survey::{CommitOptions, Watching, check_committed, survey};
pub use update::Supply;
pub use waiting::{Direction, Wait, load_waits, waits_now};
