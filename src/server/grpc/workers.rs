//! Tasks that serve one call after another.
//!
//! A call's future is some kilobytes. Allocating a task for it, and copying it there, took a
//! fourteenth of the instructions of a plain call.

use std::sync::{Arc, Mutex};

use http::Request;
use tokio::sync::oneshot;

use super::router::Router;
use crate::{
    server::transport::{Connection, Inbound, http2::Responder},
    sync::lock,
};

/// A task ends after its call if this many others are idle.
const MAX_IDLE: usize = 256;

pub struct Call {
    pub router: Arc<Router>,
    pub connection: Arc<Connection>,
    pub request: Request<Inbound>,
    pub responder: Responder,
}

/// The tasks of one thread.
#[derive(Clone, Default)]
pub struct Workers {
    idle: Arc<Mutex<Vec<oneshot::Sender<Call>>>>,
}

impl Workers {
    /// The call gets a task to itself at once.
    pub fn serve(&self, call: Call) {
        let idle = lock(&self.idle).pop();
        drop(idle.unwrap_or_else(|| self.spawn()).send(call));
    }

    fn spawn(&self) -> oneshot::Sender<Call> {
        let ((first, mut next), idle) = (oneshot::channel(), Arc::downgrade(&self.idle));
        tokio::spawn(async move {
            loop {
                answer(next).await;
                let Some(idle) = idle.upgrade() else { return };
                let mut idle = lock(&idle);
                if idle.len() >= MAX_IDLE {
                    return;
                }
                let sender;
                (sender, next) = oneshot::channel();
                idle.push(sender);
            }
        });
        first
    }
}

async fn answer(call: oneshot::Receiver<Call>) -> Option<()> {
    let Call { router, connection, request, mut responder } = call.await.ok()?;
    let (head, body) = request.into_parts();
    let reply = {
        let call = std::pin::pin!(router.call(&head, body, &connection));
        responder.unless_reset(call).await?
    };
    responder.send(reply, &connection.budget).await
}
