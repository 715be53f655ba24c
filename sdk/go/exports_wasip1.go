package stagehost

import (
	"errors"
	"unsafe"
)

// A library's main is never run by the runtime, so the init export runs it.
//
//go:linkname userMain main.main
func userMain()

//go:wasmexport stagehost:stage/stage@1.0.0#init
func exportInit(address, length uint32) unsafe.Pointer {
	config := liftBytes(span{address, length})
	return answerResult(judge(func() error {
		userMain()
		if registered == nil {
			return errors.New("main did not call stagehost.Register")
		}
		return registered.start(config)
	}))
}

//go:wasmexport stagehost:stage/stage@1.0.0#process
func exportProcess(address, length uint32) unsafe.Pointer {
	m := &Message{payload: liftBytes(span{address, length})}
	return answer(judge(func() error { return registered.process(m) }))
}

//go:wasmexport stagehost:stage/timer@1.0.0#tick
func exportTick(closing uint32) unsafe.Pointer {
	return answerResult(judge(func() error { return registered.tick(closing != 0) }))
}

// answerText keeps the answer's text alive until the host has read it.
var answerText unsafe.Pointer

func answer(tag uint32, text string) unsafe.Pointer {
	var length uint32
	answerText, length = lowerProse(text)
	resultArea = [3]uint32{tag, uint32(uintptr(answerText)), length}
	return result
}

func answerResult(verdict uint32, text string) unsafe.Pointer {
	if verdict == verdictDrop {
		text = "there is no message to drop here, with the reason " + text
	}
	return answer(min(verdict, 1), text)
}
