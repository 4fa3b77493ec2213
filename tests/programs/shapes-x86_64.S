// Functions whose shape a compiler cannot be relied on to give. calls.c says what each returns.

.macro function name
    .globl \name
    .type \name, @function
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
    dec %rdi
    jnz loops_to_start
    mov $7, %eax
    ret
end loops_to_start

function successor
    lea 1(%rdi), %rax
    ret
end successor

function jumps_on
    add $10, %rdi
    jmp successor
end jumps_on

function jumps_if_small
    cmp $5, %rdi
    jl successor
    mov $-1, %rax
    ret
end jumps_if_small

// The first argument is the flags.
.irp condition, o, no, b, ae, e, ne, be, a, s, ns, p, np, l, ge, le, g
function jumps_if_flag_\condition
    push %rdi
    .cfi_adjust_cfa_offset 8
    popf
    .cfi_adjust_cfa_offset -8
    j\condition successor
    ret
end jumps_if_flag_\condition
.pushsection .data.rel.ro.conditions, "aw"
.ifc \condition, o
.globl conditional_jumps
conditional_jumps:
.endif
    .quad jumps_if_flag_\condition
.popsection
.endr

function borrows_a_tail
    mov $100, %eax
    jmp 1f
end borrows_a_tail

function lends_its_tail
    mov $200, %eax
1:  inc %eax
    ret
end lends_its_tail

function runs_over
    add $30, %rdi
end runs_over

function is_run_into
    lea 2(%rdi), %rax
    ret
end is_run_into

// Its operand and its data look like return instructions, and its jump table lies among its code.
function holds_data
    lea 2f(%rip), %rdx
    movslq (%rdx,%rdi,4), %rax
    add %rdx, %rax
    jmp *%rax
2:  .long 3f - 2b, 4f - 2b
3:  mov $0xc3c3, %eax
    ret
    .fill 0xc3 - (. - 2b), 1, 0x90
4:  mov $5, %eax
    ret
end holds_data

function reads_past_its_return
    movzbl 5f(%rip), %eax
    ret
5:  .byte 0xc3
end reads_past_its_return

function jumps_through
    jmp *%rsi
end jumps_through

// The kernel would take the first instruction for a jump, and leave it out.
function starts_unprobeably
    vpor %xmm1, %xmm0, %xmm0
    xor %eax, %eax
    vmovq %xmm0, %rax
    ret
end starts_unprobeably

function leaves_by_tail
    jmp may_leave
end leaves_by_tail

// As GCC splits and copies a function: `work(n)` is 0 for 0, and 2n otherwise.
function work
    xor %eax, %eax
    test %rdi, %rdi
    jz 6f
    js work.part.0
    call work.part.0
6:  ret
end work

function work.part.0
    lea (%rdi,%rdi), %rax
    ret
end work.part.0

function work.constprop.0
    mov $8, %eax
    ret
end work.constprop.0

function hidden.isra.0
    ret
end hidden.isra.0

function renamed.lto_priv.0
    lea 3(%rdi), %rax
    ret
end renamed.lto_priv.0

function passes_marker
    cmpw $0, marker_semaphore(%rip)
    je 7f
.Lmarker:
    nop
7:  ret
end passes_marker

.section .probes, "aw"
.balign 4096
.globl marker_semaphore
marker_semaphore: .2byte 0

.section .note.stapsdt, "", @note
.balign 4
    .4byte 8, 9f - 8f, 3
    .asciz "stapsdt"
8:  .8byte .Lmarker, 0, marker_semaphore
    .asciz "calls", "marker", ""
9:
.balign 4

.section .note.GNU-stack, "", @progbits
