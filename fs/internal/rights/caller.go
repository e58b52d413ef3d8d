package rights

// Caller is whoever asked for some work. Root's import reads its source as
// root. The owner's, which root's daemon may run at the same time, must not.
type Caller struct{ IsRoot bool }

// Do runs a system call with the caller's rights.
func (c Caller) Do(call func()) {
	if c.IsRoot {
		AsRoot(call)
	} else {
		call()
	}
}
