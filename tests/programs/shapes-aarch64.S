// Functions whose shape a compiler cannot be relied on to give. calls.c says what each returns.

.macro function name
    .globl \name
    .type \name, %function
\name:
    .cfi_startproc
.endm
.macro end name
    .cfi_endproc
    .size \name, . - \name
.endm

.text

function only_returns
    ret
end only_returns

function loops_to_start
1:  subs x0, x0, #1
    b.ne 1b
    mov x0, #7
    ret
end loops_to_start

function successor
.Lsuccessor:
    add x0, x0, #1
    ret
end successor

function jumps_on
    add x0, x0, #10
    b successor
end jumps_on

function jumps_if_small
    cmp x0, #5
    b.lt .Lsuccessor
    mov x0, #-1
    ret
end jumps_if_small

// The first argument is the flags. Two conditions come twice, under their other names.
.irp condition, eq, ne, cs, cc, mi, pl, vs, vc, hi, ls, ge, lt, gt, le, hs, lo
function jumps_if_flag_\condition
    nop
    msr nzcv, x0
    b.\condition .Lsuccessor
    ret
end jumps_if_flag_\condition
.pushsection .data.rel.ro.conditions, "aw"
.ifc \condition, eq
.balign 8
.globl conditional_jumps
conditional_jumps:
.endif
    .quad jumps_if_flag_\condition
.popsection
.endr

function borrows_a_tail
    mov x0, #100
    b 1f
end borrows_a_tail

function lends_its_tail
    mov x0, #200
1:  add x0, x0, #1
    ret
end lends_its_tail

function runs_over
    add x0, x0, #30
end runs_over

function is_run_into
    add x0, x0, #2
    ret
end is_run_into

// Its jump table lies among its code.
function holds_data
    adr x1, 2f
    ldrsw x0, [x1, x0, lsl #2]
    add x0, x1, x0
    br x0
2:  .long 3f - 2b, 4f - 2b
3:  mov x0, #0xc3c3
    ret
4:  mov x0, #5
    ret
end holds_data

// Its constant looks like a return instruction, whose second byte it gives.
function reads_past_its_return
    ldr w9, 5f
    ubfx x0, x9, #8, #8
    add x0, x0, #0xc0
    ret
5:  ret
end reads_past_its_return

function jumps_through
    br x1
end jumps_through

// The kernel would read the constant from the wrong place, or refuse the breakpoint.
function starts_unprobeably
    ldr x9, 5f
    orr x0, x0, x9
    ret
5:  .quad 1
end starts_unprobeably

function leaves_by_tail
    b may_leave
end leaves_by_tail

// As GCC splits and copies a function: `work(n)` is 0 for 0, and 2n otherwise.
function work
    cmp x0, #0
    b.eq 6f
    b.mi .Lpart
    stp x29, x30, [sp, #-16]!
    .cfi_adjust_cfa_offset 16
    .cfi_rel_offset x30, 8
    bl work.part.0
    ldp x29, x30, [sp], #16
    .cfi_adjust_cfa_offset -16
    .cfi_restore x30
6:  ret
end work

function work.part.0
.Lpart:
    add x0, x0, x0
    ret
end work.part.0

function work.constprop.0
    mov x0, #8
    ret
end work.constprop.0

function hidden.isra.0
    ret
end hidden.isra.0

function renamed.lto_priv.0
    add x0, x0, #3
    ret
end renamed.lto_priv.0

function passes_marker
    adrp x1, .Lsemaphore
    ldrh w1, [x1, #:lo12:.Lsemaphore]
    cbz w1, 7f
.Lmarker:
    nop
7:  ret
end passes_marker

.section .probes, "aw"
.balign 4096
.globl marker_semaphore
marker_semaphore:
.Lsemaphore: .2byte 0

.section .note.stapsdt, "", %note
.balign 4
    .4byte 8, 9f - 8f, 3
    .asciz "stapsdt"
8:  .8byte .Lmarker, 0, marker_semaphore
    .asciz "calls", "marker", ""
9:
.balign 4

.section .note.GNU-stack, "", %progbits
