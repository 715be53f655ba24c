module conformance

go 1.24

require stagehost v0.0.0

// `stagehost build` writes the SDK there.
replace stagehost => ./.stagehost/sdk
