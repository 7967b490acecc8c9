//! Options, and connecting.

use std::{
    ffi::{CString, c_char},
    mem::MaybeUninit,
};

use trove_ledger::{Client, client::Settings};

use crate::{
    arguments::{optional_text, os_string, required, text},
    context::trove_ledger_context,
    results::{c_text, result},
    runtime::{Effect, Hosted, Runtime},
    status::{Result, status_of, trove_ledger_status},
};

/// Where and how to connect. Only one thread may use it while it is being set.
pub struct trove_ledger_options(Settings);

/// A connection to one store, which restores itself when it breaks. It has one thread of its own.
pub struct trove_ledger_client {
    hosted: Hosted<Client>,
    settings: Settings,
    store_id: CString,
}

impl trove_ledger_client {
    pub(crate) fn of(argument: Option<&Self>) -> Result<&Hosted<Client>> {
        Hosted::of("client", argument.map(|it| &it.hosted))
    }
}

/// The library's release, like "0.2.0".
#[unsafe(no_mangle)]
pub extern "C" fn trove_ledger_version() -> *const c_char {
    concat!(env!("CARGO_PKG_VERSION"), "\0").as_ptr().cast()
}

/// Options with nothing set.
#[unsafe(no_mangle)]
pub extern "C" fn trove_ledger_options_new() -> Box<trove_ledger_options> {
    Box::new(trove_ledger_options(Settings::default()))
}

/// Sets an option, or with a NULL value unsets it. Durations are like "500ms" or "30s", and
/// switches are "true" or "false".
///
/// These are as on the command line. One that is not set comes from its `TROVE_LEDGER_` variable,
/// and then from the `[client]` table of the file that `config` names:
///
///     server, timeout (30 s by default), config, bearer-token, bearer-token-file,
///     tls, tls-ca, tls-client-cert, tls-client-key, tls-server-name
///
/// These can only be set here:
///
///     environment       "false" reads no variable
///     wait-for-server   keeps trying to connect until the timeout
///     expected-store    refuses any store but the one with this id
///     busy-poll         how long to poll for a reply when many threads call; "0s" never does
#[unsafe(no_mangle)]
pub unsafe extern "C" fn trove_ledger_options_set(
    options: Option<&mut trove_ledger_options>,
    name: *const c_char,
    value: *const c_char,
) -> trove_ledger_status {
    status_of(|| {
        let (name, value) = unsafe { (text("name", name)?, os_string(value).unwrap_or_default()) };
        Ok(required("options", options)?.0.set(name, value)?)
    })
}

/// Destroys options.
#[unsafe(no_mangle)]
pub extern "C" fn trove_ledger_options_destroy(options: Option<Box<trove_ledger_options>>) {
    drop(options);
}

/// Connects to `server`, which is "HOST:PORT", or a cluster's members with commas between. If that
/// is NULL the options name it, and `options` may be NULL too.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn trove_ledger_connect(
    server: *const c_char,
    options: Option<&trove_ledger_options>,
    context: Option<&trove_ledger_context>,
    client: Option<&mut MaybeUninit<Option<Box<trove_ledger_client>>>>,
) -> trove_ledger_status {
    status_of(|| {
        let (client, server) =
            (result("client", client)?, unsafe { optional_text("server", server) }?);
        let settings = options.map(|it| it.0.clone()).unwrap_or_default();
        let ((named, options), runtime) = (settings.resolve()?, Runtime::start()?);
        let connecting = Client::connect_with(server.unwrap_or(&named), options);
        let inner = runtime.run(context, Effect::None, connecting)?;
        let store_id = c_text(inner.store_id());
        let hosted = Hosted { inner, runtime: runtime.connected() };
        *client = Some(Box::new(trove_ledger_client { hosted, settings, store_id }));
        Ok(())
    })
}

/// The id of the client's store, which lasts as long as the client. A node that saves it, and sets it
/// as `expected-store`, notices a store that was replaced while the node was down.
#[unsafe(no_mangle)]
pub extern "C" fn trove_ledger_client_store_id(
    client: Option<&trove_ledger_client>,
) -> *const c_char {
    client.map_or(c"".as_ptr(), |client| client.store_id.as_ptr())
}

/// Reads the certificates and the bearer token again, as after a renewal. They come from `options`, or
/// with NULL from where they came at first. Calls that are in flight finish with the old ones.
#[unsafe(no_mangle)]
pub extern "C" fn trove_ledger_client_reload(
    client: Option<&trove_ledger_client>,
    options: Option<&trove_ledger_options>,
) -> trove_ledger_status {
    status_of(|| {
        let original = &required("client", client)?.settings;
        let client = &trove_ledger_client::of(client)?.inner;
        let (_, options) = options.map_or(original, |it| &it.0).resolve()?;
        Ok(client.set_credentials(&options)?)
    })
}

/// Destroys a client. The connection lasts until all that was made from it is destroyed too. Whichever
/// goes last waits up to a second for unused handles to be given back.
#[unsafe(no_mangle)]
pub extern "C" fn trove_ledger_client_destroy(client: Option<Box<trove_ledger_client>>) {
    if let Some(client) = client {
        client.hosted.destroy();
    }
}
