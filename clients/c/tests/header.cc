// The header from C++, in a program that is linked with the static library.

#include <iostream>
#include <memory>
#include <stdexcept>
#include <trove_ledger.h>

int main() {
    trove_ledger_client *opened;
    trove_ledger *ledger;
    trove_ledger_grant grant;
    try {
        if (trove_ledger_connect("nowhere", nullptr, nullptr, &opened) != TROVE_LEDGER_OK) {
            throw std::runtime_error(trove_ledger_last_error()->message);
        }
    } catch (const std::runtime_error &error) {
        std::cout << error.what() << '\n';
    }
    trove_ledger_status status = trove_ledger_connect(nullptr, nullptr, nullptr, &opened);
    std::unique_ptr<trove_ledger_client, decltype(&trove_ledger_client_destroy)> client(
        opened, trove_ledger_client_destroy);
    if (status || trove_ledger_open(client.get(), nullptr, &ledger) ||
        trove_ledger_allocate_one(ledger, nullptr, &grant)) {
        return 1;
    }
    std::cout << trove_ledger_version() << " allocated " << grant.first << '\n';
    trove_ledger_destroy(ledger);
}
