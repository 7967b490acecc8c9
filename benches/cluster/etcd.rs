//! Three members of etcd, and a put for each handle.

use std::{
    process::{Command, Stdio},
    time::Duration,
};

use tonic::transport::{Channel, Endpoint};

use crate::{
    CALLERS, client,
    support::{
        Process, free_address,
        load::{Caller, Measurement},
        runtime, scratch,
    },
};

/// The few fields of etcd's API that are used here.
#[derive(Clone, prost::Message)]
struct Put {
    #[prost(bytes = "vec", tag = 1)]
    key: Vec<u8>,
}

#[derive(prost::Message)]
struct Header {
    #[prost(uint64, tag = 2)]
    member_id: u64,
    #[prost(int64, tag = 3)]
    revision: i64,
}

#[derive(prost::Message)]
struct Status {
    #[prost(message, required, tag = 1)]
    header: Header,
    #[prost(uint64, tag = 4)]
    leader: u64,
}

async fn call<T: prost::Message + Default + 'static>(
    channel: &Channel,
    method: &'static str,
    message: impl prost::Message + 'static,
) -> Option<T> {
    let mut grpc = tonic::client::Grpc::new(channel.clone());
    grpc.ready().await.ok()?;
    let reply = grpc.unary(
        tonic::Request::new(message),
        method.parse().ok()?,
        tonic_prost::ProstCodec::default(),
    );
    reply.await.ok().map(tonic::Response::into_inner)
}

/// Puts a key of its own for each handle.
pub struct Putter {
    pub channel: Channel,
    /// Starts as the caller's number, and rises by the number of callers.
    pub key: u64,
}

impl Caller for Putter {
    async fn call(&mut self) -> client::Result<()> {
        self.key += CALLERS;
        call::<()>(
            &self.channel,
            "/etcdserverpb.KV/Put",
            Put { key: self.key.to_be_bytes().into() },
        )
        .await
        .expect("a put");
        Ok(())
    }
}

/// Runs `load` on a new cluster with etcd's default settings, and gives it the leader to call.
pub fn on_etcd(load: impl AsyncFnOnce(&str, &Channel) -> Measurement) -> Measurement {
    let (folder, ports) = (scratch(), [(); 3].map(|()| [(); 2].map(|()| free_address())));
    let all: Vec<String> =
        ports.iter().zip(0..).map(|([_, peer], name)| format!("{name}=http://{peer}")).collect();
    let start = |([own, peer], name): (&[String; 2], u32)| {
        let flags = format!(
            "--name {name} --listen-client-urls http://{own} --advertise-client-urls http://{own} \
             --listen-peer-urls http://{peer} --initial-advertise-peer-urls http://{peer} --initial-cluster {}",
            all.join(",")
        );
        let mut etcd = Command::new("etcd");
        Process(
            etcd.args(flags.split(' '))
                .current_dir(folder.path())
                .stderr(Stdio::null())
                .spawn()
                .expect("etcd"),
        )
    };
    let _members: Vec<Process> = ports.iter().zip(0..).map(start).collect();
    runtime().block_on(async {
        let status = async |channel: &Channel| {
            call::<Status>(channel, "/etcdserverpb.Maintenance/Status", ()).await
        };
        for [address, _] in ports.iter().cycle().take(3000) {
            let channel = Endpoint::from_shared(format!("http://{address}"))
                .expect("an address")
                .connect_lazy();
            if status(&channel).await.is_some_and(|it| it.leader == it.header.member_id) {
                let measurement = load(address, &channel).await;
                assert!(
                    status(&channel).await.expect("a status").header.revision as u64
                        >= measurement.calls
                );
                return measurement;
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        panic!("etcd has no leader");
    })
}
