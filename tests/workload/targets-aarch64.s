.macro function name, cfi=1
    .pushsection .text.\name, "ax"
    .globl \name
    .type \name, %function
    .balign 4
\name:
.if \cfi
    .cfi_startproc
    stp x29, x30, [sp, #-16]!
    .cfi_def_cfa_offset 16
    .cfi_offset x29, -16
    .cfi_offset x30, -8
.else
    stp x29, x30, [sp, #-16]!
.endif
    mov x29, sp
.endm
.macro end name, cfi=1
    ldp x29, x30, [sp], #16
.if \cfi
    .cfi_def_cfa_offset 0
    .cfi_restore x29
    .cfi_restore x30
    ret
    .cfi_endproc
.else
    ret
.endif
    .size \name, . - \name
    .popsection
.endm

function aeonix_outer
    bl aeonix_middle
end aeonix_outer

function aeonix_middle
    bl aeonix_inner
end aeonix_middle

function aeonix_inner
    mov x8, #173
    svc #0
end aeonix_inner

// Walks out of this one have only its frame pointer to go by.
function aeonix_spin, 0
2:  subs x0, x0, #1
    b.ne 2b
end aeonix_spin, 0

function aeonix_tick
    adrp x9, aeonix_tick_semaphore
    ldrh w9, [x9, #:lo12:aeonix_tick_semaphore]
    cbz w9, 3f
.Ltick:
    nop
3:
end aeonix_tick

.macro operands
    .asciz "-8@x0 -4@x1 8@x2 -2@[x3, 2] -4@-7"
.endm
