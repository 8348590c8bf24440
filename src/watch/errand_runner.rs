//! The thread that reads large files for updates, while nobody holds the lock.

use std::sync::Arc;
use std::sync::mpsc::Sender;

use super::message::Message;
use crate::content::{Condition, Errand};
use crate::model::Content;
use crate::replica::OpenReplica;

/// So many share their syncs, and one update.
const BATCH: usize = 64;

fn run(replica: &OpenReplica, batch: &[(Errand, Content)]) {
    let (arrivals, here) = (replica.arrivals(), replica.own_store().ok());
    let to_stage = batch.iter().filter(|(errand, _)| *errand == Errand::Stage);
    if let Some(here) = &here {
        arrivals.stage(to_stage.map(|(_, content)| *content), here);
    }
    for (errand, content) in batch {
        let has_succeeded = match errand {
            Errand::Stage => arrivals.is_staged(content),
            Errand::Examine => (here.as_ref().zip(content.manifest()))
                .is_some_and(|(here, id)| matches!(here.examine(id), Ok(Condition::Whole))),
        };
        arrivals.errands.finish(*errand, content, has_succeeded);
    }
}

pub(super) fn start(replica: Arc<OpenReplica>, main: Sender<Message>) {
    let errands = replica.arrivals().errands.hire_runner();
    std::thread::spawn(move || {
        while let Ok(first) = errands.recv() {
            let batch: Vec<_> = [first].into_iter().chain(errands.try_iter()).take(BATCH).collect();
            run(&replica, &batch);
            let _ = main.send(Message::LogChanged);
        }
    });
}
