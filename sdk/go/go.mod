module stagehost

go 1.24
