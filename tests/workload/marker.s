// The kernel sets a semaphore through the first writable mapping of its page, so no other segment may share that.
.pushsection .probes, "aw"
.balign 4096
aeonix_tick_semaphore: .2byte 0
.popsection

.pushsection .stapsdt.base, "aR"
.Lbase: .byte 0
.popsection

.pushsection .note.stapsdt, "", %note
.balign 4
    .4byte 8, 5f - 4f, 3
    .asciz "stapsdt"
4:  .8byte .Ltick, .Lbase, aeonix_tick_semaphore
    .asciz "aeonix", "tick"
    operands
5:
.balign 4
.popsection
