//! `binding ...`: the commands for keys, values, parents and references.

use std::{
    ffi::OsString,
    io::{self, BufWriter, Write},
    os::unix::ffi::OsStringExt,
};

use clap::{ArgGroup, Args, Subcommand};
use serde_json::{Value, json};

use crate::{
    Handle, Ledger, Named,
    cli::{
        Failure, Result,
        output::{object_json, object_text},
        remote::{Acting, Live, Signing, Target},
    },
    client::{Binding, BindingUpdate, NewBinding},
    console::{JsonArray, counted, facts, quoted},
    json::wide,
};

#[derive(Subcommand)]
pub enum BindingCommand {
    /// Show the handle that has a key, allocating one if none has
    GetOrAllocate(GetOrAllocate),
    /// Show the binding that has a key
    LookUp {
        /// The key
        key: OsString,
        #[command(flatten)]
        encoding: Encoding,
        #[command(flatten)]
        target: Target,
    },
    /// Show a handle's binding
    Get {
        #[command(flatten)]
        object: Object,
        #[command(flatten)]
        target: Target,
    },
    /// Change a handle's key, value or parent
    Set(Set),
    /// Add a reference to a handle
    Acquire(Reference),
    /// Drop a reference to a handle; the last one frees it
    Release(Reference),
    /// Print every binding
    List {
        /// Only this owner's
        #[arg(long, value_name = "NAME")]
        owner: Option<String>,
        #[command(flatten)]
        target: Target,
    },
}

#[derive(Args, Clone, Copy)]
pub struct Encoding {
    /// Keys and values are written in hex
    #[arg(long)]
    hex: bool,
}

impl Encoding {
    fn bytes(self, text: OsString) -> Result<Vec<u8>> {
        let text = text.into_vec();
        let refused = |_| {
            Failure::Other(format!("{} is not hex; write two digits for each byte", quoted(&text)))
        };
        if self.hex { hex::decode(&text).map_err(refused) } else { Ok(text) }
    }
}

#[derive(Args)]
pub struct Object {
    /// The handle, like 200 or 0xc8
    handle: Handle,
    #[command(flatten)]
    live: Live,
}

impl Object {
    fn named(&self) -> Named {
        self.live.named(self.handle.into())
    }
}

#[derive(Args)]
pub struct Reference {
    #[command(flatten)]
    object: Object,
    #[command(flatten)]
    acting: Acting,
}

#[derive(Args)]
pub struct GetOrAllocate {
    /// The key, of up to 4096 bytes
    key: OsString,
    /// The value of a new handle
    #[arg(long, default_value = "", hide_default_value = true)]
    value: OsString,
    /// The parent of a new handle
    #[arg(long, value_name = "HANDLE")]
    parent: Option<Handle>,
    /// Add a reference if the handle is not new
    #[arg(long)]
    acquire: bool,
    /// Also print its token
    #[arg(long)]
    token: bool,
    #[command(flatten)]
    signing: Signing,
    #[command(flatten)]
    encoding: Encoding,
    #[command(flatten)]
    acting: Acting,
}

impl GetOrAllocate {
    async fn run(self) -> Result {
        let mut new =
            NewBinding::new(self.encoding.bytes(self.key)?).value(self.encoding.bytes(self.value)?);
        if let Some(parent) = self.parent {
            new = new.parent(parent);
        }
        if self.acquire {
            new = new.acquire();
        }
        if self.token || self.signing.is_given() {
            new = new.with_token();
        }
        let find = async |ledger: &Ledger| self.signing.of(ledger).get_or_allocate(new).await;
        let found = self.acting.change(find).await?;

        let token = found.token.map(|it| it.to_string());
        let mut json = object_json(found.grant);
        json["created"] = found.created.into();
        json["token"] = token.clone().into();
        let done = if found.created { "allocated" } else { "found" };
        let token = token.map(|token| format!(", token {token}")).unwrap_or_default();
        self.acting.target.print(json, format!("{done} {}{token}", object_text(found.grant)))
    }
}

#[derive(Args)]
#[command(group = ArgGroup::new("fields").required(true).multiple(true))]
pub struct Set {
    #[command(flatten)]
    object: Object,
    /// The new key; an empty one removes it
    #[arg(long, group = "fields")]
    key: Option<OsString>,
    /// The new value
    #[arg(long, group = "fields")]
    value: Option<OsString>,
    /// The new parent
    #[arg(long, group = "fields", value_name = "HANDLE")]
    parent: Option<Handle>,
    /// Remove the parent
    #[arg(long, group = "fields", conflicts_with = "parent")]
    no_parent: bool,
    #[command(flatten)]
    encoding: Encoding,
    #[command(flatten)]
    acting: Acting,
}

impl Set {
    async fn run(self) -> Result {
        let update = BindingUpdate {
            key: self.key.map(|text| self.encoding.bytes(text)).transpose()?,
            value: self.value.map(|text| self.encoding.bytes(text)).transpose()?,
            parent: (self.parent.is_some() || self.no_parent).then(|| self.parent.map(Named::from)),
        };
        self.acting.change(async |ledger| ledger.bind(self.object.named(), update).await).await?;
        let handle = self.object.handle;
        self.acting.target.print(json!({ "handle": wide(handle) }), format!("bound {handle}"))
    }
}

impl Reference {
    fn print(&self, references: u64) -> Result {
        let handle = self.object.handle;
        let text = match references {
            0 => format!("{handle} has no references left, and is freed"),
            _ => format!("{handle} has {}", counted(references, "reference")),
        };
        self.acting
            .target
            .print(json!({ "handle": wide(handle), "references": wide(references) }), text)
    }
}

impl BindingCommand {
    pub async fn run(self) -> Result {
        match self {
            Self::GetOrAllocate(command) => command.run().await,
            Self::LookUp { key, encoding, target } => {
                let key = encoding.bytes(key)?;
                let binding = target.connect().await?.look_up(&key[..]).await?;
                let absent = || Failure::Other(format!("no handle has the key {}", quoted(&key)));
                show(&target, &binding.ok_or_else(absent)?)
            }
            Self::Get { object, target } => {
                show(&target, &target.connect().await?.binding(object.named()).await?)
            }
            Self::Set(command) => command.run().await,
            Self::Acquire(it) => it.print(
                it.acting.change(async |ledger| ledger.acquire(it.object.named()).await).await?,
            ),
            Self::Release(it) => it.print(
                it.acting.change(async |ledger| ledger.release(it.object.named()).await).await?,
            ),
            Self::List { owner, target } => list(owner, &target).await,
        }
    }
}

/// Bytes are given in hex, and also as text if they are UTF-8.
pub fn binding_json(binding: &Binding) -> Value {
    let mut json = object_json(binding.grant);
    for (field, bytes) in [("key", &binding.key), ("value", &binding.value)] {
        json[field] = str::from_utf8(bytes).ok().into();
        json[format!("{field}_hex")] = hex::encode(bytes).into();
    }
    json["parent"] = binding.parent.map(object_json).into();
    json["references"] = wide(binding.references);
    json["owner"] = binding.owner.clone().into();
    json
}

fn show(target: &Target, binding: &Binding) -> Result {
    let text = facts([
        ("handle", object_text(binding.grant)),
        ("key", quoted(&binding.key)),
        ("value", quoted(&binding.value)),
        ("parent", binding.parent.map_or("-".into(), object_text)),
        ("references", binding.references.to_string()),
        ("owner", binding.owner.clone().unwrap_or("-".into())),
    ]);
    target.print(binding_json(binding), text)
}

/// Prints as it receives, so the columns are as wide as a handle can be.
async fn list(owner: Option<String>, target: &Target) -> Result {
    let ledger = target.connect().await?;
    let mut bindings = match owner {
        Some(name) => ledger.owner(&name).bindings().await?,
        None => ledger.bindings().await?,
    };
    let mut out = BufWriter::new(io::stdout().lock());
    if target.remote.format.json {
        write!(out, "{{\"bindings\": ")?;
        let mut array = JsonArray::default();
        while let Some(binding) = bindings.next().await? {
            array.push(&mut out, &binding_json(&binding))?;
        }
        array.end(&mut out)?;
        writeln!(out, "}}")?;
    } else {
        writeln!(out, "{:>20}  GENERATION  {:>20}  REFERENCES  KEY", "HANDLE", "PARENT")?;
        while let Some(Binding { grant, key, parent, references, .. }) = bindings.next().await? {
            let (handle, generation, key) = (grant.first(), grant.generation(), quoted(&key));
            let parent = parent.map_or("-".into(), |parent| parent.first().to_string());
            writeln!(out, "{handle:>20}  {generation:>10}  {parent:>20}  {references:>10}  {key}")?;
        }
    }
    Ok(out.flush()?)
}
