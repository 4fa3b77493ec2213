.macro function name, cfi=1
    .pushsection .text.\name, "ax"
    .globl \name
    .type \name, @function
\name:
.if \cfi
    .cfi_startproc
    push %rbp
    .cfi_def_cfa_offset 16
    .cfi_offset %rbp, -16
.else
    push %rbp
.endif
    mov %rsp, %rbp
.endm
.macro end name, cfi=1
    pop %rbp
.if \cfi
    .cfi_def_cfa_offset 8
    ret
    .cfi_endproc
.else
    ret
.endif
    .size \name, . - \name
    .popsection
.endm

function aeonix_outer
    call aeonix_middle
end aeonix_outer

function aeonix_middle
    call aeonix_inner
end aeonix_middle

function aeonix_inner
    mov $110, %eax
    syscall
end aeonix_inner

// Walks out of this one have only its frame pointer to go by.
function aeonix_spin, 0
2:  dec %rdi
    jnz 2b
end aeonix_spin, 0

function aeonix_tick
    cmpw $0, aeonix_tick_semaphore(%rip)
    je 3f
.Ltick:
    nop
3:
end aeonix_tick

.macro operands
    .asciz "-8@%rdi -4@%esi 8@%rdx -2@2(%rcx) -4@$-7"
.endm
