// Counts the pages of one array that each operation touches, by making the first touch fault.
#pragma once
#include <signal.h>
#include <sys/mman.h>
#include <unistd.h>

#include <atomic>
#include <vector>

namespace pages {

char* first;
size_t size, page = sysconf(_SC_PAGESIZE);
std::atomic<int> touched;
std::vector<char> open;  // BLAS threads may fault on one page together
struct sigaction before;

void on_fault(int, siginfo_t* info, void*) {
  const size_t at = static_cast<char*>(info->si_addr) - first;
  if (at >= size) return void(sigaction(SIGSEGV, &before, nullptr));  // a real fault, which now happens again
  touched += !__atomic_exchange_n(&open[at / page], 1, __ATOMIC_SEQ_CST);
  mprotect(first + at / page * page, page, PROT_READ | PROT_WRITE);
}

}  // namespace pages

extern "C" int simt_rearm() {
  if (pages::size) {
    mprotect(pages::first, pages::size, PROT_NONE);
    pages::open.assign(pages::size / pages::page, 0);
  }
  return pages::touched;
}

extern "C" void simt_watch(char* first, size_t size) {
  struct sigaction action = {};
  action.sa_sigaction = pages::on_fault;
  action.sa_flags = SA_SIGINFO;
  if (size) {
    sigaction(SIGSEGV, &action, &pages::before);
  } else {
    mprotect(pages::first, pages::size, PROT_READ | PROT_WRITE);
    sigaction(SIGSEGV, &pages::before, nullptr);
  }
  pages::first = first;
  pages::size = size;
  pages::touched = 0;
  simt_rearm();
}
