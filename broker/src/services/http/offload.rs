//! Turning a large value into text takes seconds, during which HTTP's one thread must go on serving.

use tokio::sync::Mutex;
use tokio::task::spawn_blocking;

use crate::client::AccountedBytes;

/// Converting a smaller one takes a few milliseconds at most.
const LARGE: usize = 32 * 1024;

pub(super) async fn convert<T: Send + 'static>(
    bytes: AccountedBytes,
    conversion: impl FnOnce(&[u8]) -> T + Send + 'static,
) -> T {
    if bytes.len() < LARGE {
        // Other connections get their turns between one value and the next.
        tokio::task::coop::consume_budget().await;
        return conversion(&bytes);
    }
    // One at a time, as each can take a core and many times its size in memory.
    static TURN: Mutex<()> = Mutex::const_new(());
    let turn = TURN.lock().await;
    let converting = spawn_blocking(move || {
        let _turn = turn;
        conversion(&bytes)
    });
    converting.await.unwrap_or_else(|failure| std::panic::resume_unwind(failure.into_panic()))
}
