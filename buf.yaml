version: v2
modules: [{path: proto}]
lint:
  use: [STANDARD]
  # These names are released, and clients read the reasons as text.
  ignore_only:
    ENUM_VALUE_PREFIX: [proto/trove/ledger/v1/ledger.proto]
    RPC_REQUEST_RESPONSE_UNIQUE: [proto/trove/member/v1/member.proto]
    RPC_REQUEST_STANDARD_NAME: [proto/trove/member/v1/member.proto]
    RPC_RESPONSE_STANDARD_NAME: [proto/trove/member/v1/member.proto]
breaking:
  use: [FILE]
