module troveledger

go 1.19
